//! The KKT conditions of a point, computed afresh from the program's numbers.

use super::point::{Point, Side};
use crate::oracle::scaled::Scaled;

/// What rounding may leave in a sum, relative to the largest number in the vector.
const NOISE: f64 = 2e-14;

#[derive(Default)]
pub(super) struct Check {
    /// Of the Lagrangian, in the columns.
    pub gradient: Vec<f64>,
}

/// `primal`, `dual` and `duality` are errors over what the call allows, so 1 is the limit.
pub(super) struct Errors {
    pub primal: f64,
    pub dual: f64,
    pub duality: f64,
    /// The objective less the Lagrangian.
    pub gap: f64,
    /// The errors that are allowed everywhere.
    pub primal_floor: f64,
    pub dual_floor: f64,
    pub balance: f64,
}

impl Errors {
    pub fn are_met(&self) -> bool {
        self.primal <= 1.0 && self.dual <= 1.0 && self.duality <= 1.0
    }

    pub fn is_finite(&self) -> bool {
        (self.primal + self.dual + self.duality + self.gap + self.balance).is_finite()
    }
}

impl Check {
    /// First puts the columns within their bounds and the multipliers on their proper side,
    /// so that what remains to check is the rows and the gradient.
    pub fn run(&mut self, call: &Scaled, point: &mut Point) -> Errors {
        let (matrix, n) = (&call.programs.matrix, call.programs.columns());
        tidy(call, point);
        let (x, rows) = point.values.split_at_mut(n);
        let (z, y) = point.multipliers.split_at(n);
        let ((x_typical, x_most), (y_typical, y_most)) = (sizes(x), sizes(&point.multipliers));
        // No error hides behind a typical size when the data have much finer numbers.
        let (finest_cost, finest_bound) = call.programs.finest;
        let x_floor = x_typical.min(100.0 * finest_bound).clamp(1e-4, 1.0);
        let y_floor = y_typical.min(100.0 * finest_cost).clamp(1e-4, 1.0);
        let primal_floor = call.accuracy * x_floor + NOISE * x_most;
        let dual_floor = call.accuracy * y_floor + NOISE * y_most;

        let gradient = &mut self.gradient;
        gradient.clear();
        gradient.resize(n, 0.0);
        let (mut primal, mut gap) = (0.0, 0.0);
        let (lower, upper, sides) = (&call.lower[n..], &call.upper[n..], &point.sides[n..]);
        for (row, value) in rows.iter_mut().enumerate() {
            *value = matrix.dot(row, call.numbers.matrix, x);
            matrix.add_to(row, call.numbers.matrix, y[row], gradient);
            let miss = *value - nearest(*value, sides[row], lower[row], upper[row]);
            primal = larger(primal, miss.abs() / (call.accuracy * value.abs() + primal_floor));
            gap -= y[row] * miss;
        }
        call.add_curvature(call.scale, x, gradient);
        let (mut dual, mut drift, mut magnitude) = (0.0, 0.0, 0.0);
        let (cost, weight, center) = (&call.cost[..n], &call.weight[..n], &call.center[..n]);
        for (j, entry) in gradient.iter_mut().enumerate() {
            let pull = weight[j] * (x[j] - center[j]);
            let size = entry.abs() + cost[j].abs() + pull.abs();
            let sum = *entry + cost[j] + pull + z[j];
            *entry = if point.sides[j] == Side::Both { 0.0 } else { sum };
            dual = larger(dual, entry.abs() / (call.accuracy * size + dual_floor));
            drift += *entry * x[j];
            magnitude += size * x[j].abs();
        }
        let allowed = call.accuracy * (magnitude + x_floor * y_floor) + NOISE * x_most * y_most;
        Errors {
            primal,
            dual,
            duality: (gap.abs() + drift.abs()) / allowed,
            gap,
            primal_floor,
            dual_floor,
            balance: y_typical.max(1e-4) / x_typical.max(1e-4),
        }
    }
}

fn tidy(call: &Scaled, point: &mut Point) {
    let n = call.programs.columns();
    let lines = point.sides.iter_mut().zip(&mut point.multipliers).zip(&mut point.values);
    for (line, ((side, y), value)) in lines.enumerate() {
        let (lower, upper) = (call.lower[line], call.upper[line]);
        let at_lower = (*side == Side::Lower) & (lower > f64::NEG_INFINITY);
        let at_upper = (*side == Side::Upper) & (upper < f64::INFINITY);
        let most = if at_upper | (lower == upper) { f64::INFINITY } else { 0.0 };
        let least = if at_lower | (lower == upper) { f64::NEG_INFINITY } else { 0.0 };
        *y = smaller(larger(*y, least), most);
        *side = SIDES[usize::from(least < 0.0) + 2 * usize::from(most > 0.0)];
        if line < n {
            *value = nearest(*value, *side, lower, upper);
        }
    }
}

const SIDES: [Side; 4] = [Side::Neither, Side::Lower, Side::Upper, Side::Both];

/// The bound that holds a line, or else the nearest value within its bounds.
#[inline(always)]
pub(super) fn nearest(value: f64, side: Side, lower: f64, upper: f64) -> f64 {
    let least = [lower, lower, upper, lower][side as usize];
    let most = [upper, lower, upper, lower][side as usize];
    smaller(larger(value, least), most)
}

/// The root mean square and the largest size. A NaN shows in the former.
fn sizes(vector: &[f64]) -> (f64, f64) {
    let (mut squares, mut most) = ([0.0; 4], [0.0; 4]);
    for chunk in vector.chunks(4) {
        for (k, value) in chunk.iter().enumerate() {
            squares[k] += value * value;
            most[k] = larger(most[k], value.abs());
        }
    }
    let mean = squares.iter().sum::<f64>() / vector.len().max(1) as f64;
    (mean.sqrt(), most.into_iter().fold(0.0 * mean, larger))
}

/// One instruction, where `f64::max` takes several. A NaN in `a` stays.
#[inline(always)]
pub(super) fn larger(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}

#[inline(always)]
fn smaller(a: f64, b: f64) -> f64 {
    if b < a { b } else { a }
}
