//! How a variable's side decides its limits in the line search and its entry in the KKT matrix.

use multiversion::multiversion;

use super::check::nearest;
use super::point::{Point, Side};
use crate::oracle::scaled::Scaled;

#[derive(Clone, Copy, Default)]
pub(super) struct Rules {
    pub sigma: f64,
    delta: f64,
    /// How far a level may stray before its variable enters, and leaves. Without this allowance
    /// rounding would flip degenerate variables back and forth.
    enter: f64,
    leave: f64,
}

impl Rules {
    /// `tolerance_share` is the share of the call's tolerance that the allowances may use.
    pub fn new(call: &Scaled, point: &Point, sigma: f64, delta: f64, tolerance_share: f64) -> Self {
        let allowed = tolerance_share * call.accuracy;
        Self {
            sigma,
            delta,
            enter: 0.1 * sigma * allowed * point.floors.0,
            leave: allowed * point.floors.1,
        }
    }

    #[inline(always)]
    pub fn limits(self, side: Side, lower: f64, upper: f64) -> (f64, f64) {
        let floor = if side == Side::UPPER { -self.leave } else { f64::NEG_INFINITY };
        let ceiling = if side == Side::LOWER { self.leave } else { f64::INFINITY };
        let free = (self.sigma * lower - self.enter, self.sigma * upper + self.enter);
        if side == Side::NEITHER { free } else { (floor, ceiling) }
    }

    #[inline(always)]
    pub fn column_diagonal(self, side: Side, weight: f64) -> f64 {
        let held = if side == Side::BOTH { f64::INFINITY } else { self.sigma };
        weight + self.delta + if side == Side::NEITHER { 0.0 } else { held }
    }

    #[inline(always)]
    pub fn row_diagonal(self, side: Side) -> f64 {
        if side == Side::NEITHER { f64::NEG_INFINITY } else { -1.0 / self.sigma }
    }
}

/// Fills the vectors of a round, but for the columns' residual.
#[multiversion(targets("x86_64+avx2"))]
#[allow(clippy::too_many_arguments, reason = "as arguments, the slices are known not to overlap")]
pub(super) fn fill_vectors(
    rules: Rules,
    call: &Scaled,
    point: &Point,
    level: &mut [f64],
    floor: &mut [f64],
    ceiling: &mut [f64],
    residual: &mut [f64],
    diagonal: &mut [f64],
) {
    let vars = level.len();
    let (floor, ceiling, residual) =
        (&mut floor[..vars], &mut ceiling[..vars], &mut residual[..vars]);
    let (values, y, sides) =
        (&point.values[..vars], &point.multipliers[..vars], &point.sides[..vars]);
    let (lower, upper) = (&call.lower[..vars], &call.upper[..vars]);
    for k in 0..vars {
        let (excess, free) = (
            values[k] - nearest(values[k], sides[k], lower[k], upper[k]),
            sides[k] == Side::NEITHER,
        );
        level[k] = y[k] + rules.sigma * if free { values[k] } else { excess };
        residual[k] = if free { 0.0 } else { excess };
        (floor[k], ceiling[k]) = rules.limits(sides[k], lower[k], upper[k]);
    }
    let (columns, rows) = diagonal.split_at_mut(call.weight.len());
    for ((entry, &side), &weight) in columns.iter_mut().zip(sides).zip(call.weight) {
        *entry = rules.column_diagonal(side, weight);
    }
    for (entry, &side) in rows.iter_mut().zip(&sides[columns.len()..]) {
        *entry = rules.row_diagonal(side);
    }
}
