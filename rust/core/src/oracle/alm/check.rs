//! The KKT conditions of a point, computed afresh from the program's numbers.

use multiversion::multiversion;

use super::parameters::MAX_NOISE;
use super::point::{Point, Side};
use crate::linalg::Analysis;
use crate::linalg::dense::{dot, larger, reduce, smaller, sum};
use crate::model::tolerances::{NOISE, RANGE_ALLOWANCE, ROUNDING};
use crate::oracle::scaled::Scaled;

#[derive(Default)]
pub(super) struct Check {
    /// Of the Lagrangian, in the columns.
    pub gradient: Vec<f64>,
    /// Of the terms of each entry of the gradient.
    sizes: Vec<f64>,
    /// By how much each row is off its bound.
    row_residuals: Vec<f64>,
}

/// `primal`, `dual` and `duality` are errors over what the call allows, so 1 is the limit.
pub(super) struct Errors {
    pub primal: f64,
    pub dual: f64,
    pub duality: f64,
    /// The objective less the Lagrangian, plus the error of rounding.
    pub gap: f64,
    /// The most that the gradient should add to that.
    pub allowed: f64,
    /// The size of the multipliers over that of the columns.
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
    pub fn run(&mut self, call: &Scaled, analysis: &Analysis, point: &mut Point) -> Errors {
        refresh(call, analysis, point);
        let (n, vars) = (analysis.columns, point.values.len());
        self.price(call, point);
        self.row_residuals.resize(vars - n, 0.0);
        measure(self, call, point)
    }

    /// What the gradient of the latest check takes off the bound. A column's own multiplier is left
    /// out, since its bounds are used exactly.
    pub fn hidden_gain(&self, call: &Scaled, point: &Point) -> f64 {
        let slope = |j: usize| self.gradient[j] - point.multipliers[j];
        call.hidden_gain(point.x(call.programs), slope, &self.sizes)
    }

    /// Computes the gradient alone, for a point that has not moved since it was last checked.
    pub fn price(&mut self, call: &Scaled, point: &Point) {
        self.gradient.clone_from(&point.reaction);
        self.sizes.resize(self.gradient.len(), 0.0);
        call.add_curvature(call.cost_weight, &point.values, &mut self.gradient);
        price(call, point, &mut self.gradient, &mut self.sizes);
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn refresh(call: &Scaled, analysis: &Analysis, point: &mut Point) {
    let (n, vars) = (analysis.columns, point.values.len());
    let (lower, upper) = (&call.lower[..vars], &call.upper[..vars]);
    project_multipliers(lower, upper, &mut point.sides, &mut point.multipliers);
    let (x, rows) = point.values.split_at_mut(n);
    for ((x, &side), (&lower, &upper)) in
        x.iter_mut().zip(&point.sides).zip(lower.iter().zip(upper))
    {
        *x = nearest(*x, side, lower, upper);
    }
    point.reaction.clear();
    point.reaction.resize(n, 0.0);
    for run in &analysis.row_runs {
        let backward = (&point.multipliers[n..], &mut point.reaction[..]);
        call.programs.matrix.multiply_both(run.clone(), call.numbers.matrix, (x, rows), backward);
    }
}

#[inline(always)]
fn project_multipliers(lower: &[f64], upper: &[f64], sides: &mut [Side], multipliers: &mut [f64]) {
    for ((side, y), (&lower, &upper)) in
        sides.iter_mut().zip(multipliers).zip(lower.iter().zip(upper))
    {
        let at_lower = (*side == Side::LOWER) & (lower > f64::NEG_INFINITY) | (lower == upper);
        let at_upper = (*side == Side::UPPER) & (upper < f64::INFINITY) | (lower == upper);
        *y = if (*y < 0.0) & !at_lower | (*y > 0.0) & !at_upper { 0.0 } else { *y };
        *side = Side::of(at_lower, at_upper);
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn price(call: &Scaled, point: &Point, gradient: &mut [f64], sizes: &mut [f64]) {
    let n = gradient.len();
    let (x, z, sides, sizes) =
        (&point.values[..n], &point.multipliers[..n], &point.sides[..n], &mut sizes[..n]);
    let (cost, weight, center) = (&call.cost[..n], &call.weight[..n], &call.center[..n]);
    for j in 0..n {
        let prox_slope = weight[j] * (x[j] - center[j]);
        sizes[j] = gradient[j].abs() + cost[j].abs() + prox_slope.abs();
        let sum = gradient[j] + cost[j] + prox_slope + z[j];
        gradient[j] = if sides[j] == Side::BOTH { 0.0 } else { sum };
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn measure(check: &mut Check, call: &Scaled, point: &mut Point) -> Errors {
    let Check { gradient, sizes, row_residuals } = check;
    let n = gradient.len();
    let ((x, rows), y) = (point.values.split_at(n), &point.multipliers[..]);
    let limits = call.lower[n..].iter().zip(&call.upper[n..]).zip(&point.sides[n..]);
    for ((excess, &value), ((&lower, &upper), &side)) in
        row_residuals.iter_mut().zip(rows).zip(limits)
    {
        *excess = value - nearest(value, side, lower, upper);
    }
    let typical = |v: &[f64]| (dot(v, v) / v.len().max(1) as f64).sqrt();
    let (x_typical, y_typical) = (typical(x), typical(y));
    let (x_most, y_most) =
        (reduce(x, x, |x, _| x.abs(), larger), reduce(y, y, |y, _| y.abs(), larger));
    // Errors are relative to a typical size, unless the data hold much smaller numbers.
    let (smallest_cost, smallest_bound) = call.programs.smallest;
    let x_floor = x_typical.clamp(1e-4, 1.0).min(100.0 * smallest_bound.max(1e-8));
    let y_floor = y_typical.clamp(1e-4, 1.0).min(100.0 * smallest_cost.max(1e-8));
    let accuracy = call.accuracy;
    // The allowance for rounding is capped, or a diverged point would pass by its very size.
    let rounding = |most: f64, floor: f64| (NOISE * most).min(MAX_NOISE * floor);
    point.floors = (
        x_floor + rounding(x_most, x_floor) / accuracy,
        y_floor + rounding(y_most, y_floor) / accuracy,
    );
    let (primal_floor, dual_floor) = point.floors;
    let (gap, drift) =
        (-dot(row_residuals, &y[n..]), sum(gradient, x, |entry, x| (entry * x).abs()));
    let magnitude = sum(sizes, x, |size, x| size * x.abs()) + x_floor * y_floor;
    let noise = rounding(x_most * y_most, magnitude);
    Errors {
        primal: reduce(
            row_residuals,
            rows,
            |excess, value| excess.abs() / (value.abs() + primal_floor),
            larger,
        ) / accuracy,
        dual: reduce(gradient, sizes, |entry, size| entry.abs() / (size + dual_floor), larger)
            / accuracy,
        duality: (gap.abs() + drift) / (accuracy * magnitude + noise),
        gap: gap
            + ROUNDING * (magnitude - x_floor * y_floor + sum(rows, &y[n..], |a, b| (a * b).abs())),
        allowed: RANGE_ALLOWANCE * (accuracy * magnitude + noise),
        balance: match x_typical + y_typical < 1e15 {
            true => y_typical.max(1e-4) / x_typical.max(1e-4),
            false => f64::NAN,
        },
    }
}

/// The bound that holds a variable, or else the nearest value within its bounds.
#[inline(always)]
pub(super) fn nearest(value: f64, side: Side, lower: f64, upper: f64) -> f64 {
    let least = if side == Side::UPPER { upper } else { lower };
    let most = if side == Side::LOWER { lower } else { upper };
    smaller(larger(value, least), most)
}
