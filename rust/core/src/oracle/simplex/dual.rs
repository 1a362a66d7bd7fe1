//! The dual simplex method, with steepest-edge pricing (Forrest and Goldfarb, 1992).

use super::parameters::*;
use super::ratio::{Breakpoint, RatioTest};
use super::tableau::{DOWN, NONE, STAIRS, Tableau, UP, jitter};
use super::{Pivots, Program};
use crate::Result;
use crate::oracle::Outcome;

#[derive(Default)]
pub(super) struct Dual {
    ratio_test: RatioTest,
}

impl Dual {
    /// Makes the values feasible, under costs that may have to be shifted. With `Infeasible`, the
    /// tableau's row of the inverse is a Farkas ray.
    pub fn run(
        &mut self,
        program: &Program,
        tableau: &mut Tableau,
        pivots: &mut Pivots,
        perturbation: f64,
    ) -> Result<Outcome> {
        let (mut idle, mut cursor, mut priced) = (0, 0, usize::MAX);
        if make_dual_feasible(program, tableau) {
            tableau.compute_values(program);
        }
        loop {
            let basics = &tableau.basics;
            let score = |slot: usize| basics[slot].violation().powi(2) / basics[slot].weight;
            let Some(slot) = tableau.infeasible.best(&mut cursor, priced, score) else {
                return Ok(Outcome::Solved);
            };
            if !pivots.take(tableau)? {
                return Ok(Outcome::Failed);
            }
            let before = tableau.all_work();
            let is_sound = match self.pivot(program, tableau, slot) {
                Ok(step) => {
                    idle += usize::from(step <= tableau.dual_tolerance);
                    true
                }
                Err(_) if tableau.lu.updates() > 0 => false,
                Err(violation) if forgive(program, tableau, slot, violation) => true,
                Err(violation) if violation.is_finite() => return Ok(Outcome::Infeasible),
                Err(_) => return Ok(Outcome::Failed),
            };
            priced = MIN_PRICED.max((tableau.all_work() - before) / 8);
            if !is_sound || tableau.is_worn() {
                tableau.factorise(program);
                tableau.compute_reduced_costs(program);
                make_dual_feasible(program, tableau);
                tableau.compute_values(program);
            }
            if idle == PATIENCE {
                idle += 1;
                perturb(program, tableau, perturbation);
            }
        }
    }

    /// Takes the line in a slot to the bound that it violates, and returns the step of the prices.
    /// The error is the violation that no line can take up, or NaN if the factors are inexact.
    fn pivot(&mut self, program: &Program, tableau: &mut Tableau, slot: usize) -> Result<f64, f64> {
        let basic = tableau.basics[slot];
        let (leaving, way) = (basic.line as usize, if basic.value > basic.upper { 1 } else { -1 });
        let bound = if way > 0 { basic.upper } else { basic.lower };
        // A line with a staircase may be the one that enters, on a later tread.
        tableau.climbs += usize::from(tableau.staircase(leaving).is_some());
        tableau.climb(leaving, way);
        tableau.rest(program, leaving, bound);
        tableau.compute_row(program, slot);
        let chosen =
            self.ratio_test.choose(program, tableau, basic.value - bound).and_then(|found| {
                if found.line != leaving {
                    tableau.compute_column(program, found.line);
                }
                let is_sound = found.line == leaving || tableau.is_consistent(slot, found.line);
                if is_sound { Ok(found) } else { Err(f64::NAN) }
            });
        let Breakpoint { line, step, .. } = chosen.inspect_err(|_| {
            tableau.climb(leaving, -way);
            tableau.moves[leaving] = 0;
        })?;
        let own = tableau.reduced[leaving];
        tableau.move_prices(f64::from(way) * step.max(0.0));
        tableau.reduced[leaving] = own - f64::from(way) * step.max(0.0);
        let weight = tableau.inverse_row.entries().map(|(_, entry)| entry * entry).sum();
        if line != leaving {
            update_weights(tableau, slot, weight);
        }
        self.flip(program, tableau);
        tableau.climb(line, chosen?.way);
        if step < 0.0 {
            tableau.cost[line] -= tableau.reduced[line];
            tableau.is_shifted = true;
        }
        if line == leaving {
            tableau.seat(program, slot, line);
            (tableau.reduced[line], tableau.basics[slot].weight) = (0.0, weight);
            tableau
                .infeasible
                .set(slot, tableau.basics[slot].violation() > tableau.primal_tolerance);
        } else {
            let pivot = tableau.column.values[slot];
            let length = (tableau.basics[slot].value - tableau.values[leaving]) / pivot;
            tableau.move_values(length);
            let weight = MIN_WEIGHT.max(weight / (pivot * pivot));
            tableau.exchange(program, slot, line, tableau.values[line] + length, weight);
        }
        Ok(step)
    }

    /// Moves the lines whose breakpoints were passed.
    fn flip(&self, program: &Program, tableau: &mut Tableau) {
        tableau.spare.clear();
        let mut any = false;
        for &Breakpoint { line, way, .. } in &self.ratio_test.passed {
            tableau.climb(line, 2 * way);
        }
        for &Breakpoint { line, way, .. } in &self.ratio_test.passed {
            let bound = if way > 0 { program.upper[line] } else { program.lower[line] };
            let value = tableau.staircase(line).map_or(bound, |staircase| staircase.value(0));
            let change = value - tableau.values[line];
            tableau.rest(program, line, value);
            if change != 0.0 && tableau.slots[line] == NONE {
                Tableau::scatter(
                    program,
                    &tableau.entries,
                    &tableau.lu,
                    line,
                    change,
                    &mut tableau.spare,
                );
                any = true;
            }
        }
        tableau.work += 30 * self.ratio_test.passed.len();
        if any {
            tableau.lu.solve(&mut tableau.spare, false);
            std::mem::swap(&mut tableau.column, &mut tableau.spare);
            tableau.move_values(1.0);
            std::mem::swap(&mut tableau.column, &mut tableau.spare);
        }
    }
}

/// `weight` is that of the leaving line, in this slot.
fn update_weights(tableau: &mut Tableau, slot: usize, weight: f64) {
    let Tableau { lu, spare, column, inverse_row, basics, .. } = tableau;
    let reciprocal = 1.0 / column.values[slot];
    spare.clear();
    inverse_row.entries().for_each(|(k, entry)| spare.add(k, entry));
    lu.solve(spare, false);
    for (k, entry) in column.entries() {
        let ratio = entry * reciprocal;
        let new = basics[k].weight + ratio * (ratio * weight - 2.0 * spare.values[k]);
        basics[k].weight = new.clamp(MIN_WEIGHT, 1e20);
    }
}

/// Sends each line whose reduced cost has the wrong sign to its other bound, or else shifts its
/// cost. Returns whether any line has moved.
fn make_dual_feasible(program: &Program, tableau: &mut Tableau) -> bool {
    let mut moved = false;
    for line in 0..tableau.values.len() {
        if tableau.gain(line) > tableau.dual_tolerance {
            let reduced = tableau.reduced[line];
            let bound = if reduced < 0.0 { program.upper[line] } else { program.lower[line] };
            let is_at_bound = tableau.moves[line] != UP | DOWN;
            if (bound - tableau.values[line]).abs() < 1e6 && is_at_bound {
                tableau.rest(program, line, bound);
                moved = true;
            } else {
                let margin = if is_at_bound { tableau.dual_tolerance * jitter(line) } else { 0.0 };
                tableau.reduced[line] = -margin.copysign(reduced);
                tableau.cost[line] += tableau.reduced[line] - reduced;
                tableau.is_shifted = true;
            }
        }
    }
    tableau.work += 2 * tableau.values.len();
    moved
}

/// Makes the reduced costs of the lines at a bound a little larger, each by its own amount.
fn perturb(program: &Program, tableau: &mut Tableau, share: f64) {
    for line in 0..tableau.values.len() {
        let sign = match tableau.moves[line] & (UP | DOWN | STAIRS) {
            UP => 1.0,
            DOWN => -1.0,
            _ => continue,
        };
        let shift = sign * share * jitter(line) * (program.floors.1 + tableau.cost[line].abs());
        tableau.cost[line] += shift;
        tableau.reduced[line] += shift;
    }
    tableau.is_shifted = true;
}

/// Widens the bounds in a slot if the violation that remains is within the error that the program
/// allows in the terms of its row.
fn forgive(program: &Program, tableau: &mut Tableau, slot: usize, violation: f64) -> bool {
    let share = tableau.feasibility(program);
    let basic = &mut tableau.basics[slot];
    let allowed = share * (basic.value.abs() + program.floors.0);
    if violation.is_nan() || violation.max(basic.violation()) > allowed {
        return false;
    }
    (basic.lower, basic.upper) = (basic.lower.min(basic.value), basic.upper.max(basic.value));
    tableau.infeasible.set(slot, false);
    true
}
