//! The dual simplex method, with steepest-edge pricing (Forrest and Goldfarb, 1992).

use super::Pivots;
use super::parameters::*;
use super::ratio::{Breakpoint, RatioTest};
use super::tableau::{DOWN, NONE, PIECEWISE, Tableau, UP, jitter};
use crate::Result;
use crate::lp::{Outcome, Program};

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

    /// Takes the variable in a slot to the bound that it violates, and returns the step of the
    /// prices. The error is the violation that no variable can take up, or NaN if the factors are
    /// inexact.
    fn pivot(&mut self, program: &Program, tableau: &mut Tableau, slot: usize) -> Result<f64, f64> {
        let basic = tableau.basics[slot];
        let (leaving, way) = (basic.var as usize, if basic.value > basic.upper { 1 } else { -1 });
        let bound = if way > 0 { basic.upper } else { basic.lower };
        // A variable with a proximal term may be the one that enters, on a later segment.
        tableau.segment_pivots += usize::from(tableau.term(leaving).is_some());
        tableau.move_along(leaving, way);
        tableau.rest(program, leaving, bound);
        tableau.compute_row(program, slot);
        let chosen =
            self.ratio_test.choose(program, tableau, basic.value - bound).and_then(|found| {
                if found.var != leaving {
                    tableau.compute_column(program, found.var);
                }
                let is_sound = found.var == leaving || tableau.is_consistent(slot, found.var);
                if is_sound { Ok(found) } else { Err(f64::NAN) }
            });
        let Breakpoint { var, step, .. } = chosen.inspect_err(|_| {
            tableau.move_along(leaving, -way);
            tableau.moves[leaving] = 0;
        })?;
        let own = tableau.reduced[leaving];
        tableau.move_prices(f64::from(way) * step.max(0.0));
        tableau.reduced[leaving] = own - f64::from(way) * step.max(0.0);
        let weight = tableau.inverse_row.entries().map(|(_, entry)| entry * entry).sum();
        if var != leaving {
            update_weights(tableau, slot, weight);
        }
        self.flip(program, tableau);
        tableau.move_along(var, chosen?.way);
        if step < 0.0 {
            tableau.cost[var] -= tableau.reduced[var];
            tableau.is_shifted = true;
        }
        if var == leaving {
            tableau.seat(program, slot, var);
            (tableau.reduced[var], tableau.basics[slot].weight) = (0.0, weight);
            tableau
                .infeasible
                .set(slot, tableau.basics[slot].violation() > tableau.primal_tolerance);
        } else {
            let pivot = tableau.column.values[slot];
            let length = (tableau.basics[slot].value - tableau.values[leaving]) / pivot;
            tableau.move_values(length);
            let weight = MIN_WEIGHT.max(weight / (pivot * pivot));
            tableau.exchange(program, slot, var, tableau.values[var] + length, weight);
        }
        Ok(step)
    }

    /// Moves the variables whose breakpoints were passed.
    fn flip(&self, program: &Program, tableau: &mut Tableau) {
        tableau.spare.clear();
        let mut any = false;
        for &Breakpoint { var, way, .. } in &self.ratio_test.passed {
            tableau.move_along(var, 2 * way);
        }
        for &Breakpoint { var, way, .. } in &self.ratio_test.passed {
            let bound = if way > 0 { program.upper[var] } else { program.lower[var] };
            let value = tableau.term(var).map_or(bound, |term| term.value(0));
            let change = value - tableau.values[var];
            tableau.rest(program, var, value);
            if change != 0.0 && tableau.slots[var] == NONE {
                Tableau::scatter(
                    program,
                    &tableau.entries,
                    &tableau.lu,
                    var,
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

/// `weight` is that of the leaving variable, in this slot.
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

/// Sends each variable whose reduced cost has the wrong sign to its other bound, or else shifts its
/// cost. Returns whether any variable has moved.
fn make_dual_feasible(program: &Program, tableau: &mut Tableau) -> bool {
    let mut moved = false;
    for var in 0..tableau.values.len() {
        if tableau.gain(var) > tableau.dual_tolerance {
            let reduced = tableau.reduced[var];
            let bound = if reduced < 0.0 { program.upper[var] } else { program.lower[var] };
            let is_at_bound = tableau.moves[var] != UP | DOWN;
            if (bound - tableau.values[var]).abs() < 1e6 && is_at_bound {
                tableau.rest(program, var, bound);
                moved = true;
            } else {
                let margin = if is_at_bound { tableau.dual_tolerance * jitter(var) } else { 0.0 };
                tableau.reduced[var] = -margin.copysign(reduced);
                tableau.cost[var] += tableau.reduced[var] - reduced;
                tableau.is_shifted = true;
            }
        }
    }
    tableau.work += 2 * tableau.values.len();
    moved
}

/// Makes the reduced costs of the variables at a bound a little larger, each by its own amount.
fn perturb(program: &Program, tableau: &mut Tableau, share: f64) {
    for var in 0..tableau.values.len() {
        let sign = match tableau.moves[var] & (UP | DOWN | PIECEWISE) {
            UP => 1.0,
            DOWN => -1.0,
            _ => continue,
        };
        let shift = sign * share * jitter(var) * (program.floors.1 + tableau.cost[var].abs());
        tableau.cost[var] += shift;
        tableau.reduced[var] += shift;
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
