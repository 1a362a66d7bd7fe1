//! What it may cost that a node's rows hold only to a tolerance.

use super::{Instance, StageProgram};
use crate::benders::parameters::{CLEAR_STATE_CHANGE, LEAST_ENTRY};
use crate::lp::Vertex;
use crate::model::tolerances::BEYOND_ROUNDING;

impl StageProgram {
    /// By how much a decision's cost may be too low, since its rows hold only to a tolerance, or
    /// with bounds wider by the share `widening`. A row may be mended by the state too, so a
    /// violation that is within its rounding costs next to nothing.
    pub fn error(&self, instance: &Instance, vertex: &Vertex, thetas: usize, widening: f64) -> f64 {
        let (n, (cost, _)) = (self.columns(), self.numbers(instance));
        let own = vertex.violations.iter().filter(|violation| violation.row < self.matrix.majors());
        let costs = own.map(|violation| {
            let share =
                violation.amount / (instance.shifts[n + violation.row].abs() + self.floors.0);
            if share <= BEYOND_ROUNDING || violation.cost.is_infinite() {
                return violation.cost.min(share * vertex.magnitude);
            }
            violation.cost.max(violation.amount * self.price_of(instance, violation.row))
        });
        let error = costs.sum::<f64>() + (instance.forgiven + widening) * vertex.magnitude;
        // The node's own prices may all be 0 where only the state, which has a price, can help.
        let largest_cost = || cost.iter().fold(self.largest_cost, |a, b| b.abs().max(a));
        let mut moved_by = instance.moved_by;
        for var in 0..if widening > 0.0 || !vertex.violations.is_empty() { self.vars() } else { 0 }
        {
            let value = vertex.values[if var < n { var } else { var + thetas }];
            let excess = (instance.lower[var] - value).max(value - instance.upper[var]);
            let constraints = instance.sources[var].map(|k| k as usize);
            moved_by += self.state_change(&instance.numbers, constraints, excess, value.abs());
        }
        if moved_by > 0.0 { error + moved_by * largest_cost() } else { error }
    }

    /// As [`error`](Self::error), for a point of a search over integers.
    pub fn error_at(&self, instance: &Instance, x: &[f64]) -> f64 {
        let (n, (_, entries)) = (self.columns(), self.numbers(instance));
        let cost = |row: usize| {
            let value = self.matrix.dot(row, entries, x);
            let excess = (instance.lower[n + row] - value).max(value - instance.upper[n + row]);
            let size = value.abs() + instance.shifts[n + row].abs() + self.floors.0;
            if excess > BEYOND_ROUNDING * size {
                excess * self.price_of(instance, row)
            } else {
                0.0
            }
        };
        (0..self.matrix.majors()).map(cost).sum::<f64>() + instance.moved_by * self.largest_cost
    }

    /// Of moving a row by its costliest column, since the cheap ones may be held by other rows.
    fn price_of(&self, instance: &Instance, row: usize) -> f64 {
        let (cost, entries) = self.numbers(instance);
        let price = |(&j, a): (&u32, &f64)| {
            let is_integer = self.integer.contains(&(j as usize));
            cost[j as usize].abs() / a.abs().max(LEAST_ENTRY[usize::from(is_integer)])
        };
        let columns = self.matrix.major(row).iter().zip(&entries[self.matrix.span(row)]);
        columns.map(price).fold(0.0, f64::max)
    }

    /// Whether a conflict that is within the rows' tolerance is plain in terms of the state, as
    /// when their sides are huge and nearly equal. `ray` proves it, and is by variable.
    pub fn is_clear_conflict(
        &self,
        instance: &mut Instance,
        ray: &[f64],
        thetas: usize,
        violation: f64,
    ) -> bool {
        let n = self.columns();
        self.price_constraints(instance, |var| ray[if var < n { var } else { var + thetas }]);
        self.must_move(&instance.numbers, &instance.multipliers, &instance.state, violation)
    }

    /// Whether it takes more than a slight change of the state to end a conflict between
    /// constraints.
    pub(super) fn must_move(
        &self,
        numbers: &[f64],
        constraints: &[(usize, f64)],
        state: &[f64],
        by: f64,
    ) -> bool {
        let coupling = &numbers[self.columns() + self.matrix.count()..];
        let size =
            |e: usize| coupling[e].abs() * (state[self.coupling.index(e)].abs() + self.floors.0);
        let terms = |&(k, y): &(usize, f64)| y.abs() * self.coupling.span(k).map(size).sum::<f64>();
        let terms: f64 = constraints.iter().map(terms).sum();
        terms > 0.0 && by > CLEAR_STATE_CHANGE * terms
    }

    /// How far the state must move to bring these constraints closer by `excess`. It is 0 if they
    /// do not depend on the state, or if that is the rounding of terms of this `size`.
    pub(super) fn state_change(
        &self,
        numbers: &[f64],
        constraints: [usize; 2],
        excess: f64,
        size: f64,
    ) -> f64 {
        if excess <= BEYOND_ROUNDING * size {
            return 0.0;
        }
        let (coupling, pivots) =
            numbers[self.columns() + self.matrix.count()..].split_at(self.coupling.count());
        let rate = |k: usize| {
            let largest = coupling[self.coupling.span(k)].iter().fold(0.0, |a, b| b.abs().max(a));
            largest / k.checked_sub(self.vars()).map_or(1.0, |k| pivots[k].abs())
        };
        let rate = rate(constraints[0]).max(rate(constraints[1]));
        if rate > 0.0 { excess / rate } else { 0.0 }
    }
}
