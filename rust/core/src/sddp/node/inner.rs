//! A node's program under an inner approximation. It holds as columns only the points that it has
//! used lately, and takes in any other whose reduced cost is negative.
//!
//! Priced slacks let the state leave the hull, so that any few points make a start. An answer that
//! uses one proves nothing.

use super::{Answer, Context, Node, Workspace};
use crate::Result;
use crate::linalg::dense;
use crate::sddp::cuts::Cuts;
use crate::sddp::hull::Hull;
use crate::sddp::parameters::{HULL_MARGIN, HULL_PENALTY, NEW_POINTS, POINT_ROUNDS};
use crate::sddp::stage::{HullLayout, Stage};

pub(in crate::sddp) enum Landing {
    /// With the stage's cost plus the inner approximation at its outgoing state.
    Inside(f64),
    Outside,
    Infeasible,
}

impl Node {
    /// `stage` is one with a hull, and a node serves one hull only. The slacks' price may be raised
    /// so many times.
    pub fn solve_inner(
        &mut self,
        stage: &Stage,
        cuts: &Cuts,
        raises: i32,
        cx: Context,
        space: &mut Workspace,
    ) -> Result<Landing> {
        let (Some(at), Some(hull)) = (stage.hull, &cuts.hull) else { return Ok(Landing::Outside) };
        if self.points.is_empty() {
            self.points.resize(at.slots, (usize::MAX, 0));
            for (var, &middle) in (at.first_row..).zip(&hull.centre) {
                self.set_bounds(var, middle, middle);
            }
            self.hold_point(at, hull, 0, 0);
            let sizes = (0..cuts.optimality.ids.len()).flat_map(|k| cuts.optimality.slope(k));
            self.steepest = sizes.fold(1.0, |most, slope| dense::larger(most, slope.abs()));
        }
        for raise in 0..=raises {
            let price = HULL_PENALTY.0 * self.steepest * HULL_PENALTY.1.powi(raise);
            if self.lp.cost[at.first_slack..at.first_slot].iter().any(|own| *own != price) {
                self.lp.cost[at.first_slack..at.first_slot].fill(price);
                self.dense.iter_mut().for_each(|dense| dense.costs_changed());
            }
            let Answer::Solved(bound) = self.solve(stage, Some(cuts), cx, space)? else {
                return Ok(Landing::Infeasible);
            };
            let values = self.values(space);
            let is_inside = |k: usize| {
                let slack = values[at.first_slack + 2 * k].max(values[at.first_slack + 2 * k + 1]);
                slack <= HULL_MARGIN * (1.0 + values[k].abs())
            };
            if bound.is_finite() && (0..stage.states()).all(is_inside) {
                let added = at.first_slack..self.lp.cost.len();
                let rest: f64 = added.map(|j| self.lp.cost[j] * self.value(space, j)).sum();
                return Ok(Landing::Inside(self.cost(space).0 + rest + hull.base));
            }
        }
        Ok(Landing::Outside)
    }

    /// After `Outside`: a direction in which the state lies beyond all points.
    pub fn outward(&self, stage: &Stage, space: &Workspace) -> Vec<f64> {
        let prices = stage.hull.map_or(&[][..], |at| &self.reduced(space)[at.first_row..]);
        prices.iter().take(stage.states()).map(|price| -price).collect()
    }

    /// Makes columns of some points that would lower the objective. False if there are none.
    pub(super) fn take_points(
        &mut self,
        at: HullLayout,
        hull: &Hull,
        space: &mut Workspace,
    ) -> bool {
        let states = hull.centre.len();
        let mut direction = std::mem::take(&mut space.numbers);
        direction.clear();
        direction.extend(self.reduced(space)[at.first_row..][..=states].iter().map(|price| -price));
        let (mut best, level) = (hull.table.highest(&direction), direction[states]);
        space.numbers = direction;
        space.scratch.work += 60 + 6 * at.slots + hull.table.len() * (states + 3) / 12;
        self.rounds += 1;
        // Points that all but tie could take each other's slots for ever.
        if self.rounds - space.first_round > POINT_ROUNDS * at.slots as u64 {
            space.point_gain *= 1.5;
        }
        for slot in 0..at.slots {
            if self.values(space)[at.first_slot + slot] != 0.0 {
                self.points[slot].1 = self.rounds;
            }
        }
        best.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
        let mut taken = 0;
        for (point, value) in best {
            if taken == NEW_POINTS || value - level <= space.point_gain * (1.0 + level.abs()) {
                break;
            }
            let is_free = |&slot: &usize| {
                let column = at.first_slot + slot;
                self.points[slot].1 < self.rounds
                    && self.dense.as_ref().is_none_or(|own| own.is_resting(&self.lp, column))
            };
            if self.points.iter().all(|own| own.0 != point)
                && let Some(slot) = (0..at.slots).filter(is_free).min_by_key(|&k| self.points[k].1)
            {
                self.hold_point(at, hull, point, slot);
                taken += 1;
            }
        }
        space.scratch.work += taken * (20 + 10 * states);
        space.has_new_entries |= taken > 0;
        taken > 0
    }

    /// The weight's bound is never reached, and yet lets the dual method start.
    fn hold_point(&mut self, at: HullLayout, hull: &Hull, point: usize, slot: usize) {
        let (column, mut numbers) = (at.first_slot + slot, hull.table.numbers(point));
        self.set_bounds(column, 0.0, 0.0);
        self.lp.cost[column] = -numbers.next().unwrap_or_default();
        for (row, offset) in numbers.enumerate() {
            self.lp.set_entry(at.entry(row, slot), -offset);
        }
        self.lp.upper[column] = 2.0;
        self.dense.iter_mut().for_each(|dense| dense.column_changed(&self.lp, column));
        self.points[slot] = (point, self.rounds);
    }
}
