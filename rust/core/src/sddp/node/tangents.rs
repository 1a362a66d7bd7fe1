//! Which tangents are rows of a node's program.

use super::{Node, Workspace};
use crate::sddp::parameters::*;
use crate::sddp::stage::{Shape, Stage, Tangents};

/// The shares by which an answer may lie outside the curves, beyond what a policy's may.
#[derive(Clone, Copy, Default)]
pub(in crate::sddp) struct Looseness {
    /// Of the stage's cost. Such an answer is feasible, and only costs more than the best.
    squares: f64,
    cones: f64,
}

impl Looseness {
    pub fn of(share: f64) -> Self {
        Self { squares: share.min(LOOSEST), cones: share.min(LOOSEST) }
    }

    /// For answers that must meet the constraints.
    pub fn feasible(self) -> Self {
        Self { cones: 0.0, ..self }
    }

    pub fn integer_gap(self) -> f64 {
        (0.1 * self.squares).max(INTEGER_GAP)
    }

    /// Of a search for a cut, whose bound holds wherever it stops.
    pub(super) fn nodes(self) -> f64 {
        if self.squares > 0.0 { CUT_NODES } else { f64::INFINITY }
    }

    pub(super) fn is_feasible(self) -> bool {
        self.cones <= CURVE_ACCURACY
    }
}

impl Node {
    /// Makes a row of a tangent for each curve that the answer lies outside. False if there is none.
    pub(super) fn take_tangents(&mut self, stage: &Stage, space: &mut Workspace) -> bool {
        let (mut row, mut is_outside) = (std::mem::take(&mut space.numbers), false);
        let least = LEAST_VIOLATIONS[usize::from(space.is_sparse)];
        let Looseness { squares, cones } = space.looseness;
        // At a pole, as of 1 / x at 0, the tangents would grow ever steeper, and so would the cut.
        let range =
            if cones > 0.0 { -PASS_RANGE * cones.max(CURVE_ACCURACY).ln() } else { WIDEST_RANGE };
        let whole = CURVE_FLOOR * (CURVE_FLOOR + self.values(space)[stage.states()].abs());
        let cost = (whole + self.cost(space).1) / stage.curves.len() as f64;
        self.rounds += 1;
        for (k, curve) in stage.curves.iter().enumerate() {
            let (values, is_square) = (self.values(space), curve.shape == Shape::Square);
            let is_free = is_square && self.lp.cost[curve.columns[0]] == 0.0;
            let found =
                curve.cutting(values, (self.places[k], range), &mut row).filter(|_| !is_free);
            let Some((side, place)) = found else { continue };
            let terms = row.iter().zip(&curve.columns).map(|(entry, &j)| entry * values[j]);
            let (sum, size) = terms.fold((0.0, 0.0), |(a, b), term| (a + term, b + term.abs()));
            let allowed = match is_square {
                true => {
                    squares.max(CURVE_ACCURACY) * cost * row[0] / self.lp.cost[curve.columns[0]]
                }
                false => cones.max(CURVE_ACCURACY) * (CURVE_FLOOR.powi(2) + size),
            };
            // The simplex method would overlook a row whose terms are all small.
            let factor = (least / allowed).min(1.0 / size).clamp(1.0, CURVE_FLOOR.powi(-2));
            if side - sum > allowed.max(least * (1.0 / factor + size)) {
                row.iter_mut().for_each(|entry| *entry *= factor);
                self.hold_tangent(stage, curve, &row, side * factor, space);
                (self.places[k], is_outside) = (place, true);
            }
        }
        space.scratch.work += 25 * stage.curves.len();
        space.numbers = row;
        is_outside
    }

    /// In place of the one that has gone longest without binding.
    pub(super) fn hold_tangent(
        &mut self,
        stage: &Stage,
        curve: &Tangents,
        row: &[f64],
        side: f64,
        space: &mut Workspace,
    ) {
        let (first, skipped) = (self.lp.cost.len() + curve.first_row, stage.curves[0].first_row);
        let ages = curve.first_row - skipped;
        for slot in 0..curve.slots() {
            let binds = match self.dense.as_ref().filter(|_| !space.is_sparse) {
                Some(dense) => dense.is_resting(&self.lp, first + slot),
                None => space.reduced.get(first + slot).is_some_and(|price| *price != 0.0),
            };
            if binds {
                self.tangents[ages + slot] = self.rounds;
            }
        }
        let slot = (0..curve.slots()).min_by_key(|slot| self.tangents[ages + slot]).unwrap_or(0);
        for (place, &entry) in (curve.first_entry + slot * row.len()..).zip(row) {
            let change = self.lp.set_entry(place, entry);
            self.dense.iter_mut().for_each(|dense| dense.entry_changed(&self.lp, change));
        }
        self.set_bounds(first + slot, side, f64::INFINITY);
        (self.tangents[ages + slot], space.has_new_entries) = (self.rounds, true);
        space.scratch.work += 30 + 10 * row.len();
    }

    /// What the curves cost beyond their tangents. Where a curve is steep, a point may be very near
    /// to it and yet far too good, so its last column is moved all the way there, at its price.
    /// What the other columns may owe to the rows' tolerance does not count.
    pub(super) fn shortfall(&self, stage: &Stage, space: &Workspace) -> f64 {
        let of = |curve: &Tangents| {
            let at = |k: usize| self.value(space, curve.columns[k]) * curve.units[k];
            let margin = 3.0 * LEAST_VIOLATIONS[usize::from(space.is_sparse)];
            let sure = |k: usize| (at(k) - margin * curve.units[k]).max(0.0);
            let price = |k: usize| {
                let prices =
                    &self.reduced(space)[self.lp.cost.len() + curve.first_row..][..curve.slots()];
                let entries =
                    self.lp.entries[curve.first_entry + k..].iter().step_by(curve.columns.len());
                prices.iter().zip(entries).map(|(y, a)| y * a).sum::<f64>().abs() / curve.units[k]
            };
            let charge =
                |k: usize, by: f64| if by > 0.0 && price(k) > 0.0 { price(k) * by } else { 0.0 };
            match curve.shape {
                Shape::Square => {
                    self.lp.cost[curve.columns[0]] * (at(1) * at(1) - at(0)) / curve.units[0]
                }
                Shape::Power(share) => {
                    let by = at(2).abs() - sure(0).powf(share) * sure(1).powf(1.0 - share);
                    charge(2, by * (1.0 + APEX * by.abs() / at(2).abs()))
                }
                Shape::Exponential if at(1) > 0.0 => {
                    let (x, y, z) = (at(0), at(1), at(2));
                    charge(0, x - y * (z / y).ln()).min(charge(2, y * (x / y).exp() - z))
                }
                Shape::Exponential | Shape::Semidefinite => 0.0,
            }
        };
        stage.curves.iter().map(of).sum()
    }

    /// Of an answer on the edge of its box. Tangents so far out may have missed the optimum.
    pub fn has_curved_ray(&self, stage: &Stage, space: &Workspace) -> bool {
        let mut columns = stage.curves.iter().flat_map(|curve| &curve.columns);
        columns.any(|&j| self.value(space, j).abs() > CURVED_RAY * self.box_size)
    }
}
