//! What an answer's residuals are worth in the objective.
//!
//! A method stops when its residuals are small next to some of the program's numbers. That says
//! nothing about the objective, which may be a small difference of those. So the dual residuals are
//! subtracted from the bound, and the primal ones are reported as the error of the answer's cost.

use super::Cone;
use super::tolerances::{
    BEYOND_ROUNDING, FAR_RANGE, FARTHEST_UNIT, PRICED, ROUNDED_SLOPE, WEIGHT_AT_ZERO,
};
use crate::linalg::Pattern;
use crate::linalg::dense::{larger, smaller};

/// How far a variable may lie from its present value at the optimum.
pub struct Ranges {
    /// For a slope that is only rounding: how much further than the variable's own size.
    unit: f64,
    /// For any other slope, unless a bound comes first.
    largest_bound: f64,
    /// A slope below this is rounding, whatever its terms.
    noise: f64,
}

impl Ranges {
    /// `largest` is the largest value, `largest_bound` the largest finite bound, and `noise` the
    /// rounding error of the prices.
    pub fn new(largest: f64, largest_bound: f64, floors: (f64, f64), noise: f64) -> Self {
        Self {
            unit: larger(smaller(largest, FARTHEST_UNIT), floors.0),
            largest_bound: larger(largest_bound, largest),
            noise: noise + 0.01 * ROUNDED_SLOPE * floors.1,
        }
    }

    /// Of a variable whose reduced cost has terms of this size, and `room` to its bound downhill.
    #[inline(always)]
    pub fn of(&self, slope: f64, size: f64, value: f64, room: f64) -> f64 {
        let is_rounding = slope.abs() <= ROUNDED_SLOPE * size + self.noise;
        let near = value.abs() + self.unit;
        let range =
            smaller(room, if is_rounding { near } else { larger(near, self.largest_bound) });
        // A part of a slope that acts so far may have been taken for rounding in another variable.
        if range > FAR_RANGE * near { 2.0 * range } else { range }
    }
}

/// A point with the sizes of its reduced costs' terms, which say what moving a column may cost.
pub struct Repair<'a> {
    pub rows: &'a Pattern,
    pub entries: &'a [f64],
    pub x: &'a [f64],
    pub sizes: &'a [f64],
    /// By row, of either sign.
    pub prices: &'a [f64],
    /// The size below which errors in the costs are not relative.
    pub floor: f64,
}

impl Repair<'_> {
    /// What it may cost to change a row's value by so much. The row's own price will not do: it is
    /// 0 if the method has not noticed the row.
    pub fn of_row(&self, row: usize, change: f64) -> f64 {
        if change <= 0.0 {
            return 0.0;
        }
        let (mut worth, mut terms, mut least) = (0.0, 0.0, f64::INFINITY);
        for (&j, entry) in self.rows.major(row).iter().zip(&self.entries[self.rows.span(row)]) {
            let weight = (self.x[j as usize].abs() + WEIGHT_AT_ZERO) * f64::from(*entry != 0.0);
            (worth, terms) =
                (worth + weight * self.sizes[j as usize], terms + weight * entry.abs());
            if self.sizes[j as usize] > PRICED * self.floor {
                least = smaller(least, self.sizes[j as usize] / entry.abs());
            }
        }
        // A huge column that costs nothing may be held by another row. Then one with a price must
        // move.
        let least = if least.is_finite() && change > BEYOND_ROUNDING * terms { least } else { 0.0 };
        if terms > 0.0 {
            change * larger(larger(self.prices[row].abs(), least), worth / terms)
        } else {
            f64::INFINITY
        }
    }

    /// The cheapest way into a cone that begins at this row, from the point that its rows give.
    pub fn of_cone(&self, cone: Cone, first: usize, point: &[f64]) -> f64 {
        let cost = |k: usize, change: f64| self.of_row(first + k, change);
        let norm = |from: usize| point[from..].iter().fold(0.0, |norm, &w| f64::hypot(norm, w));
        let shrunk = |from: usize, share: f64| -> f64 {
            (from..point.len()).map(|k| cost(k, share * point[k].abs())).sum()
        };
        let positive = |k: usize| point[k].max(0.0);
        let (signs, ways) = match cone {
            Cone::SecondOrder(_) => {
                let (head, tail) = (positive(0), norm(1));
                if tail <= head {
                    return cost(0, -point[0]);
                }
                (0..1, [cost(0, tail - head), shrunk(1, 1.0 - head / tail), f64::INFINITY])
            }
            Cone::Rotated(_) | Cone::Power(_) => {
                let share = if let Cone::Power(share) = cone { share } else { 0.5 };
                let (u, v, tail) = (positive(0), positive(1), norm(2));
                let (of_u, of_v) = (u.powf(share), v.powf(1.0 - share));
                if tail <= of_u * of_v {
                    return cost(0, -point[0]) + cost(1, -point[1]);
                }
                let raised =
                    [(tail / of_v).powf(1.0 / share), (tail / of_u).powf(1.0 / (1.0 - share))];
                let shrinking = shrunk(2, 1.0 - of_u * of_v / tail);
                (0..2, [cost(0, raised[0] - u), cost(1, raised[1] - v), shrinking])
            }
            Cone::Exponential(shift) => {
                let (x, y, z) = (point[0], positive(1), positive(2));
                let (most, least) = match y > 0.0 {
                    true => (y * ((z / y).ln() + shift), y * (x / y - shift).exp()),
                    false => (0.0, if x > 0.0 { f64::INFINITY } else { 0.0 }),
                };
                let vanishing = cost(0, x) + cost(1, y);
                (1..3, [cost(0, x - most), cost(2, least - z), vanishing])
            }
        };
        // `min` passes over the NaN of an infinite change that costs nothing.
        signs.map(|k| cost(k, -point[k])).sum::<f64>()
            + ways.into_iter().fold(f64::INFINITY, f64::min)
    }
}
