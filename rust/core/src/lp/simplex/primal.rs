//! The primal simplex method, with Devex pricing and Harris's ratio test (Harris, 1973). It serves
//! where only the costs have changed, and after the dual method has shifted some.

use super::Pivots;
use super::parameters::*;
use super::tableau::{Basic, NONE, Tableau, jitter};
use crate::Result;
use crate::linalg::Bits;
use crate::lp::{Outcome, Program};

#[derive(Default)]
pub(super) struct Primal {
    /// The variables whose move would lower the cost, and each variable's edge weight.
    attractive: Bits,
    weights: Vec<f64>,
}

impl Primal {
    /// Makes the prices feasible. Variables may come to rest slightly outside their bounds, and
    /// those at a breakpoint stay there.
    pub fn run(
        &mut self,
        program: &Program,
        tableau: &mut Tableau,
        pivots: &mut Pivots,
        perturbation: f64,
    ) -> Result<Outcome> {
        let (mut idle, mut cursor, mut priced) = (0, 0, usize::MAX);
        self.weights.clear();
        self.weights.resize(tableau.values.len(), 1.0);
        self.survey(tableau);
        loop {
            let score = |var: usize| tableau.reduced[var].powi(2) / self.weights[var];
            let Some(var) = self.attractive.best(&mut cursor, priced, score) else {
                return Ok(Outcome::Solved);
            };
            if !pivots.take(tableau)? {
                return Ok(Outcome::Failed);
            }
            let before = tableau.all_work();
            let is_sound = match self.pivot(program, tableau, var) {
                Ok(length) => {
                    if idle > PATIENCE
                        && let Some(entered) = tableau.basics.get_mut(tableau.slots[var] as usize)
                    {
                        widen(program, entered, perturbation);
                    }
                    idle += usize::from(length <= tableau.primal_tolerance);
                    true
                }
                Err(_) if tableau.lu.updates() > 0 => false,
                Err(outcome) => return Ok(outcome),
            };
            priced = MIN_PRICED.max((tableau.all_work() - before) / 8);
            if !is_sound || tableau.is_worn() {
                tableau.factorise(program);
                tableau.compute_reduced_costs(program);
                tableau.compute_values(program);
                self.survey(tableau);
                idle = idle.min(PATIENCE);
            }
            if idle == PATIENCE {
                idle += 1;
                let basics = tableau.basics.iter_mut().filter(|basic| basic.var != NONE);
                basics.for_each(|basic| widen(program, basic, perturbation));
            }
        }
    }

    fn survey(&mut self, tableau: &Tableau) {
        self.attractive.reset(tableau.values.len());
        for var in (0..tableau.values.len()).filter(|&j| tableau.gain(j) > tableau.dual_tolerance) {
            self.attractive.insert(var);
        }
    }

    /// Moves a variable as far as it can go, and returns how far that is.
    fn pivot(
        &mut self,
        program: &Program,
        tableau: &mut Tableau,
        var: usize,
    ) -> Result<f64, Outcome> {
        let way = -tableau.reduced[var].signum();
        let bound = if way > 0.0 { program.upper[var] } else { program.lower[var] };
        let range = (bound - tableau.values[var]).abs();
        tableau.compute_column(program, var);
        let Some((slot, length)) = ratio_test(tableau, way, range) else {
            if range.is_infinite() {
                return Err(Outcome::Unbounded);
            }
            tableau.move_values(way * range);
            tableau.rest(program, var, bound);
            self.attractive.set(var, false);
            return Ok(range);
        };
        tableau.compute_row(program, slot);
        if !tableau.is_consistent(slot, var) {
            return Err(Outcome::Failed);
        }
        let pivot = tableau.column.values[slot];
        let (step, weight) = (tableau.reduced[var] / pivot, self.weights[var] / (pivot * pivot));
        tableau.move_prices(step);
        tableau.move_values(way * length);
        let basic = tableau.basics[slot];
        let (leaving, rises) = (basic.var as usize, way * pivot < 0.0);
        tableau.reduced[leaving] = -step;
        tableau.move_along(leaving, if rises { 1 } else { -1 });
        let value = if rises { basic.value.max(basic.upper) } else { basic.value.min(basic.lower) };
        tableau.rest(program, leaving, value);
        if program.lower[leaving] == program.upper[leaving] {
            tableau.moves[leaving] = 0;
        }
        let edge = MIN_WEIGHT.max(basic.weight / (pivot * pivot)).min(1e20);
        tableau.exchange(program, slot, var, tableau.values[var] + way * length, edge);
        self.weights[leaving] = weight.max(1.0);
        for (other, entry) in tableau.row.entries() {
            self.weights[other] = self.weights[other].max(entry * entry * weight);
            self.attractive.set(other, tableau.gain(other) > tableau.dual_tolerance);
        }
        if weight > 1e8 {
            self.weights.fill(1.0);
        }
        Ok(length)
    }
}

/// The slot whose variable leaves and the length of the move, unless the entering variable's own
/// `range` comes first.
fn ratio_test(tableau: &Tableau, way: f64, range: f64) -> Option<(usize, f64)> {
    let least = tableau.least_pivot();
    let blocking = || {
        tableau.column.entries().filter(|(_, entry)| entry.abs() > least).map(|(slot, entry)| {
            let basic = &tableau.basics[slot];
            let room = if way * entry > 0.0 {
                basic.value - basic.lower
            } else {
                basic.upper - basic.value
            };
            (slot, entry.abs(), room.max(0.0))
        })
    };
    let relaxed =
        blocking().map(|(_, pivot, room)| (room + 0.5 * tableau.primal_tolerance) / pivot);
    let longest = relaxed.fold(f64::INFINITY, f64::min);
    if range <= longest {
        return None;
    }
    let near = blocking().filter(|&(_, pivot, room)| room <= longest * pivot);
    near.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(slot, pivot, room)| (slot, room / pivot))
}

/// Moves a basic variable's bounds apart, by an amount of its own.
fn widen(program: &Program, basic: &mut Basic, share: f64) {
    let margin = share * jitter(basic.var as usize) * (program.floors.0 + basic.value.abs());
    (basic.lower, basic.upper) = (basic.lower - margin, basic.upper + margin);
}
