//! A proximal term as a piecewise linear cost, whose derivative is a staircase along the line
//! `slope = weight·(x - center)`.
//!
//! The steps are fine around a guess at the slope, and grow geometrically from there. So the error
//! in an answer is a small share of its distance from the guess. Points on the line are numbered
//! from the guess. A basic column is on the tread through its point, which fixes its slope, and any
//! other is on the riser through its point, which fixes its value.

use std::sync::LazyLock;

use super::Pull;

/// The factor from one distance between points to the next.
const GROWTH: f64 = 1.15;
/// The risers beyond these points are at infinity.
const POINTS: usize = 400;

static OFFSETS: LazyLock<Vec<f64>> = LazyLock::new(|| {
    std::iter::successors(Some(0.0), |offset| Some(GROWTH * offset + 1.0)).take(POINTS).collect()
});

#[derive(Clone, Copy)]
pub(super) struct Staircase {
    pub pull: Pull,
    pub lower: f64,
    pub upper: f64,
    pub point: i32,
}

impl Staircase {
    /// At the point this many beyond the present one.
    #[inline]
    pub fn slope(&self, ahead: i32) -> f64 {
        let point = self.point + ahead;
        let offset = OFFSETS[(point.unsigned_abs() as usize).min(POINTS - 1)];
        self.pull.slope + self.pull.resolution * offset.copysign(f64::from(point))
    }

    #[inline]
    pub fn value(&self, ahead: i32) -> f64 {
        let point = self.point + ahead;
        let free = match (point.unsigned_abs() as usize) < POINTS {
            true => self.pull.center + self.slope(ahead) / self.pull.weight,
            false => f64::INFINITY.copysign(f64::from(point)),
        };
        free.max(self.lower).min(self.upper)
    }

    /// Goes to a riser that holds this slope, which becomes the guess unless that is pinned.
    pub fn anchor(&mut self, slope: f64) {
        let Pull { weight, center, .. } = self.pull;
        let within = slope.max(weight * (self.lower - center)).min(weight * (self.upper - center));
        if self.pull.is_pinned {
            // Rounding away from the guess keeps a column at the bound that it is pressed against.
            let offset = (within - self.pull.slope) / self.pull.resolution;
            let point = OFFSETS.partition_point(|&at| at < offset.abs()).min(POINTS - 1) as i32;
            self.point = if offset < 0.0 { -point } else { point };
        } else {
            (self.pull.slope, self.point) = (within, 0);
        }
    }

    /// The value on a riser. Rounding must not take an anchor off its bound.
    pub fn riser(&self) -> f64 {
        let Pull { weight, center, .. } = self.pull;
        match self.slope(0) {
            slope if slope <= weight * (self.lower - center) => self.lower,
            slope if slope >= weight * (self.upper - center) => self.upper,
            _ => self.value(0),
        }
    }
}
