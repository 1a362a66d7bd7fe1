//! A proximal term as a piecewise linear cost, whose slopes follow `weight·(x - center)`.
//!
//! The segments are short around a guess at the slope, and grow geometrically from there. So the
//! error in an answer is a small share of its distance from the guess. Points on the exact
//! derivative are numbered from the guess. A basic column is on the segment through its point,
//! which fixes its slope. Any other is at the breakpoint of its point, which fixes its value.

use std::sync::LazyLock;

use crate::lp::Proximal;

/// The factor from one distance between points to the next.
const GROWTH: f64 = 1.15;
/// The breakpoints beyond these points are at infinity.
const POINTS: usize = 400;

static OFFSETS: LazyLock<Vec<f64>> = LazyLock::new(|| {
    std::iter::successors(Some(0.0), |offset| Some(GROWTH * offset + 1.0)).take(POINTS).collect()
});

#[derive(Clone, Copy)]
pub(super) struct Piecewise {
    pub prox: Proximal,
    pub lower: f64,
    pub upper: f64,
    pub point: i32,
}

impl Piecewise {
    /// At the point this many beyond the present one.
    #[inline]
    pub fn slope(&self, ahead: i32) -> f64 {
        let point = self.point + ahead;
        let offset = OFFSETS[(point.unsigned_abs() as usize).min(POINTS - 1)];
        self.prox.slope + self.prox.resolution * offset.copysign(f64::from(point))
    }

    #[inline]
    pub fn value(&self, ahead: i32) -> f64 {
        let point = self.point + ahead;
        let free = match (point.unsigned_abs() as usize) < POINTS {
            true => self.prox.center + self.slope(ahead) / self.prox.weight,
            false => f64::INFINITY.copysign(f64::from(point)),
        };
        free.max(self.lower).min(self.upper)
    }

    /// Goes to a breakpoint that holds this slope, which becomes the guess unless that is pinned.
    pub fn anchor(&mut self, slope: f64) {
        let Proximal { weight, center, .. } = self.prox;
        let within = slope.max(weight * (self.lower - center)).min(weight * (self.upper - center));
        if self.prox.is_pinned {
            // Rounding away from the guess keeps a column at the bound that it is pressed against.
            let offset = (within - self.prox.slope) / self.prox.resolution;
            let point = OFFSETS.partition_point(|&at| at < offset.abs()).min(POINTS - 1) as i32;
            self.point = if offset < 0.0 { -point } else { point };
        } else {
            (self.prox.slope, self.point) = (within, 0);
        }
    }

    /// The value at a breakpoint. Rounding must not take an anchor off its bound.
    pub fn breakpoint(&self) -> f64 {
        let Proximal { weight, center, .. } = self.prox;
        match self.slope(0) {
            slope if slope <= weight * (self.lower - center) => self.lower,
            slope if slope >= weight * (self.upper - center) => self.upper,
            _ => self.value(0),
        }
    }
}
