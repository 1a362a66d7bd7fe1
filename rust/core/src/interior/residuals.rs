//! How far a block's part of a point is from the optimality conditions.

use super::Program;
use super::block::{Block, SecondOrder};
use super::layout::{Layout, Span, rotate};
use crate::linalg::dense::{dot, larger};
use crate::model::residuals::Ranges;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Residuals {
    /// The largest of a constraint and of a gradient, each relative to its terms.
    pub primal: f64,
    pub dual: f64,
    pub complementarity: f64,
    /// What they are worth in the objective: the constraints' at their prices, the gradient's over
    /// the columns' values, and the columns' that pass their bounds.
    pub priced: f64,
    pub drift: f64,
    pub clamping: f64,
    /// The sum of the reduced costs that point to no bound.
    pub unchecked: f64,
    /// Without the constant and the proximal terms, and the sizes of the terms.
    pub objective: f64,
    pub magnitude: f64,
    /// The largest column, row and multiplier.
    pub largest: [f64; 3],
}

impl Residuals {
    pub fn with(self, other: Self) -> Self {
        Self {
            primal: larger(self.primal, other.primal),
            dual: larger(self.dual, other.dual),
            complementarity: self.complementarity + other.complementarity,
            priced: self.priced + other.priced,
            drift: self.drift + other.drift,
            clamping: self.clamping + other.clamping,
            unchecked: self.unchecked + other.unchecked,
            objective: self.objective + other.objective,
            magnitude: self.magnitude + other.magnitude,
            largest: std::array::from_fn(|k| larger(self.largest[k], other.largest[k])),
        }
    }

    /// The objective less the dual objective, with no credit for errors that cancel. It is not
    /// finite if anything in the point is not.
    pub fn duality_gap(&self) -> f64 {
        self.complementarity + self.priced.abs() + self.drift + self.clamping
    }
}

impl Block {
    /// The residuals of its constraints. It sets the multipliers from those of the slacks.
    fn measure_constraints(&mut self, program: &Program, span: &Span) -> Residuals {
        let Self { s, z, values, multipliers, residuals, sizes, has_columns, .. } = self;
        let (mut primal, mut priced, floor) = (0.0, 0.0, program.floors.0);
        let mut note = |var: usize, excess: f64, price: f64| {
            let size = if *has_columns { 0.0 } else { sizes[var] };
            let size = larger(size, values[var].abs()) + floor;
            if excess.abs() > primal * size {
                primal = excess.abs() / size;
            }
            priced += excess * price;
            excess
        };
        let mut latest = usize::MAX;
        let sides = self.sides.iter().map(|side| side.parts()).zip(&self.bounds);
        for ((((var, sign), bound), residual), (s, z)) in
            sides.zip(&mut self.side_residuals).zip(s.iter().zip(&*z))
        {
            multipliers[var] = if var == latest { multipliers[var] } else { 0.0 } - sign * z;
            let slack = sign * (values[var] - bound);
            (*residual, latest) = (slack - s, var);
            // A slack's rounding error grows with it, but only a broken bound matters.
            note(var, larger(-slack, 0.0), 0.0);
        }
        for &row in self.equations.iter().filter(|_| !*has_columns) {
            residuals[row] =
                note(row, values[row] - program.lower[span.vars.start + row], -multipliers[row]);
        }
        for cone in &self.curved {
            let [point, prices] = cone.point(&mut s[cone.slacks()], &z[cone.slacks()]);
            for ((row, point), price) in cone.rows.into_iter().zip(point).zip(prices) {
                (residuals[row], multipliers[row]) =
                    (note(row, values[row] - point, -price), price);
            }
        }
        for SecondOrder { rows, slacks, .. } in &self.second_order {
            for (row, k) in rows.clone().zip(slacks.clone()) {
                (residuals[row], multipliers[row]) = (note(row, values[row] - s[k], z[k]), -z[k]);
            }
        }
        priced += dot(&self.side_residuals, z);
        let most = |v: &[f64]| crate::linalg::dense::reduce(v, v, |v, _| v.abs(), larger);
        let mut largest = [0.0, 0.0, most(multipliers)];
        largest[usize::from(!*has_columns)] = most(values);
        Residuals { primal, priced, complementarity: dot(s, z), largest, ..Residuals::default() }
    }

    /// Also writes the `prices` of the program's own rows, which a rotated cone's are not.
    pub fn measure_rows(
        &mut self,
        program: &Program,
        span: &Span,
        x: &[f64],
        prices: &mut [f64],
    ) -> Residuals {
        self.multiply(program, span, x);
        let found = self.measure_constraints(program, span);
        prices.copy_from_slice(&self.multipliers);
        let rotated = self.second_order.iter().filter(|cone| cone.is_rotated);
        rotated.for_each(|cone| rotate(&mut prices[cone.rows.start..]));
        found
    }

    /// `entries` are those of the matrix and of the hessian, by columns.
    pub fn measure_columns(
        &mut self,
        program: &Program,
        (layout, span): (&Layout, &Span),
        entries: &[Vec<f64>; 2],
        [x, prices]: [&[f64]; 2],
    ) -> Residuals {
        let mut found = self.measure_constraints(program, span);
        for (k, j) in span.vars.clone().enumerate() {
            let (lower, upper, cost) = (program.lower[j], program.upper[j], program.cost[j]);
            let curvature =
                if entries[1].is_empty() { 0.0 } else { layout.hessian.0.dot(j, &entries[1], x) };
            let prox_slope = program.weight.get(j).map_or(0.0, |w| w * (x[j] - program.center[j]));
            let (slope, own) =
                (cost + curvature + prox_slope, cost.abs() + curvature.abs() + prox_slope.abs());
            let (rows, size) = layout.columns.0.dot_and_size(j, &entries[0], prices);
            let reduced = if lower == upper { 0.0 } else { slope + rows };
            let (gradient, size) = (reduced + self.multipliers[k], own + size);
            (self.residuals[k], self.sizes[k]) = (gradient, size);
            if gradient.abs() > found.dual * (size + program.floors.1) {
                found.dual = gradient.abs() / (size + program.floors.1);
            }
            let end = if reduced > 0.0 { lower } else { upper };
            found.unchecked += if end.is_infinite() { reduced.abs() } else { 0.0 };
            found.drift += (gradient * x[j]).abs();
            found.clamping += slope.abs() * larger(larger(lower - x[j], x[j] - upper), 0.0);
            found.objective += (cost + curvature / 2.0) * x[j];
            found.magnitude += own * x[j].abs();
        }
        found
    }

    /// What the objective might still gain if the columns followed the gradient over their ranges,
    /// and the sizes of the terms in that.
    pub fn hidden_gain(&self, program: &Program, span: &Span, ranges: &Ranges) -> [f64; 2] {
        let mut total = [0.0; 2];
        for (k, j) in span.vars.clone().enumerate() {
            let (x, slope, size) = (self.values[k], self.residuals[k], self.sizes[k]);
            let room = if slope > 0.0 { x - program.lower[j] } else { program.upper[j] - x };
            total[0] += slope.abs() * ranges.of(slope, size, x, room.max(0.0));
            total[1] += size * x.abs();
        }
        total
    }
}
