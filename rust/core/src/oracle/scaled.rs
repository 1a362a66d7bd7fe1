//! A call scaled like its family's programs, and the unscaling of its answer.

use super::{Call, Kind, Outcome};
use crate::linalg::{Kkt, dense};
use crate::model::{Numbers, Programs};

/// The vectors of a [`Scaled`] call, kept between calls so that none allocates.
#[derive(Default)]
pub struct Buffers {
    cost: Vec<f64>,
    weight: Vec<f64>,
    center: Vec<f64>,
    lower: Vec<f64>,
    upper: Vec<f64>,
}

/// Minimise `cost·x + cost_weight·x·hessian·x / 2 + Σ weight·(x - center)² / 2` within the bounds.
pub struct Scaled<'a> {
    pub programs: &'a Programs,
    pub numbers: Numbers<'a>,
    pub kind: Kind,
    pub accuracy: f64,

    pub cost_weight: f64,
    pub cost: &'a [f64],
    pub weight: &'a [f64],
    pub center: &'a [f64],
    /// Of the columns, then the rows.
    pub lower: &'a [f64],
    pub upper: &'a [f64],
    /// Whether some lower bound passes its upper bound.
    pub crossed: bool,
}

impl<'a> Scaled<'a> {
    pub fn new(
        call: &Call,
        programs: &'a Programs,
        numbers: Numbers<'a>,
        scratch: &'a mut Buffers,
    ) -> Self {
        let Buffers { cost, weight, center, lower, upper } = scratch;
        let (scales, cost_scale) = (&programs.scales, programs.cost_scale);
        cost.clear();
        cost.extend(numbers.cost.iter().map(|c| call.cost_weight * c));
        for vector in [&mut *weight, &mut *center] {
            vector.clear();
            vector.resize(cost.len(), 0.0);
        }
        for (&j, linear) in programs.listed.iter().zip(&call.linear) {
            cost[j] += linear * scales[j] / cost_scale;
        }
        let per_cost = 1.0 / cost_scale;
        for ((&j, w), c) in programs.listed.iter().zip(&call.weight).zip(&call.center) {
            (weight[j], center[j]) = (w * scales[j] * scales[j] * per_cost, c / scales[j]);
        }
        let mut crossed = false;
        for (low, high) in numbers.lower.iter().zip(numbers.upper) {
            crossed |= (low > high) | (*low == f64::INFINITY) | (*high == f64::NEG_INFINITY);
        }
        let (lower, upper) = if call.fixed.is_empty() && call.kind != Kind::Ray {
            (numbers.lower, numbers.upper)
        } else {
            let side = |&b: &f64| if call.kind == Kind::Ray && b.is_finite() { 0.0 } else { b };
            lower.clear();
            lower.extend(numbers.lower.iter().map(side));
            upper.clear();
            upper.extend(numbers.upper.iter().map(side));
            for (&j, value) in programs.listed.iter().zip(&call.fixed) {
                let value = value / scales[j];
                let slack = 10.0 * call.accuracy * (value.abs() + programs.smallest.1);
                crossed |= value < lower[j] - slack || value > upper[j] + slack;
                (lower[j], upper[j]) = (value, value);
            }
            (&lower[..], &upper[..])
        };
        let Call { kind, accuracy, cost_weight, .. } = *call;
        Self {
            programs,
            numbers,
            kind,
            accuracy,
            cost_weight,
            cost,
            weight,
            center,
            lower,
            upper,
            crossed,
        }
    }

    pub fn kkt(&self) -> Kkt<'_> {
        let Numbers { matrix, hessian, .. } = self.numbers;
        Kkt {
            matrix,
            hessian,
            hessian_pattern: &self.programs.hessian,
            cost_weight: self.cost_weight,
        }
    }

    /// The sizes below which errors in the values, and in the costs, are not relative: 1, unless
    /// the data hold much smaller numbers.
    pub fn floors(&self) -> (f64, f64) {
        let floor = |smallest: f64| (100.0 * smallest).clamp(1e-6, 1.0);
        (floor(self.programs.smallest.1), floor(self.programs.smallest.0))
    }

    /// Adds `factor·hessian·x` to `sum`.
    pub fn add_curvature(&self, factor: f64, x: &[f64], sum: &mut [f64]) {
        if self.numbers.hessian.is_empty() {
            return;
        }
        for ((a, b), value) in self.programs.hessian.entries().zip(self.numbers.hessian) {
            sum[a] += factor * value * x[b];
            if a != b {
                sum[b] += factor * value * x[a];
            }
        }
    }

    /// `x·hessian·x`, and the sum of the sizes of its terms.
    pub fn quadratic(&self, x: &[f64]) -> (f64, f64) {
        if self.numbers.hessian.is_empty() {
            return (0.0, 0.0);
        }
        let terms = self.programs.hessian.entries().zip(self.numbers.hessian);
        terms.fold((0.0, 0.0), |(sum, size), ((a, b), value)| {
            let term = value * x[a] * x[b] * if a == b { 1.0 } else { 2.0 };
            (sum + term, size + term.abs())
        })
    }

    /// The nearest value within a column's bounds.
    #[inline]
    pub fn clamped(&self, column: usize, value: f64) -> f64 {
        value.max(self.lower[column]).min(self.upper[column])
    }

    /// How much the objective may rise when `x` is put within its bounds. An answer is reported
    /// within them, so this belongs to its gap.
    pub fn clamping_cost(&self, x: &[f64]) -> f64 {
        let mut gradient = self.cost.to_vec();
        self.add_curvature(self.cost_weight, x, &mut gradient);
        let rise = |(j, &x): (usize, &f64)| {
            let slope = gradient[j] + self.weight[j] * (x - self.center[j]);
            (slope * (self.clamped(j, x) - x)).abs()
        };
        x.iter().enumerate().map(rise).sum()
    }

    /// Writes the answer `x`, whose objective exceeds the dual objective by `gap`. `pulls` are the
    /// derivatives of the proximal terms by column, or empty where those were taken exactly.
    pub fn report(&self, x: &[f64], pulls: &[f64], gap: f64, call: &mut Call) {
        let Programs { listed, scales, cost_scale, .. } = self.programs;
        let linear = dense::dot(self.numbers.cost, x);
        let size = dense::sum(self.numbers.cost, x, |c, x| (c * x).abs());
        let (quadratic, curved) = self.quadratic(x);
        let cost = match call.kind {
            Kind::Ray if call.weight.is_empty() && quadratic > 1e-11 * size => f64::INFINITY,
            Kind::Ray => linear,
            _ => linear + self.numbers.constant + quadratic / 2.0,
        };
        let (priced, answer) = (call.priced(), &mut call.answer);
        answer.outcome = Outcome::Solved;
        answer.cost = cost * cost_scale;
        answer.magnitude = (size + curved / 2.0) * cost_scale;
        answer.y.clear();
        answer.y.extend(listed[..call.wanted].iter().map(|&j| x[j] * scales[j]));
        answer.slope.clear();
        let mut bound = (call.cost_weight * cost - gap) * cost_scale;
        for (k, &j) in listed[..priced].iter().enumerate() {
            let y = x[j] * scales[j];
            let slope = match pulls.get(j) {
                Some(pull) => call.linear.get(k).unwrap_or(&0.0) + pull * cost_scale / scales[j],
                None => call.slope(k, y),
            };
            call.answer.slope.push(slope);
            bound += slope * y;
        }
        call.answer.bound = bound;
    }

    /// Adds the slopes for which the fixed variables would be optimal if they were free, to the
    /// answer of a call that has no other terms. `reduced` are the columns' reduced costs.
    pub fn report_cut(&self, reduced: &[f64], call: &mut Call) {
        let Programs { listed, scales, cost_scale, .. } = self.programs;
        for (&j, value) in listed.iter().zip(&call.fixed) {
            let slope = -reduced[j] * cost_scale / scales[j];
            call.answer.slope.push(slope);
            call.answer.bound += slope * value;
        }
    }
}
