//! A point of the interior-point method, its start, and its residuals.

use std::ops::Range;

use super::curved::Curved;
use super::layout::{Layout, rotate};
use super::parameters::{ALLOWANCE, FAR};
use super::{Start, centred, second_order};
use crate::linalg::dense::{dot, larger, sum};
use crate::model::Cone;
use crate::model::tolerances::{RANGE_ALLOWANCE, ROUNDING};
use crate::oracle::scaled::Scaled;

/// A bound: `sign·(value - bound)` is its slack.
#[derive(Clone, Copy)]
pub(super) struct Side {
    pub var: usize,
    pub sign: f64,
    pub bound: f64,
}

pub(super) struct SecondOrder {
    pub is_rotated: bool,
    pub rows: Range<usize>,
    pub slacks: Range<usize>,
    pub column: usize,
    pub eta_squared: f64,
}

/// The constraints that a call's fixed columns have already met are left out of the lists.
#[derive(Default)]
pub(super) struct Iterate {
    pub equations: Vec<usize>,
    pub sides: Vec<Side>,
    pub curved: Vec<Curved>,
    pub second_order: Vec<SecondOrder>,
    /// The slacks and multipliers of the sides, the curved cones and the second-order cones.
    pub s: Vec<f64>,
    pub z: Vec<f64>,
    /// How many of those come before the second-order cones'.
    pub scalars: usize,
    /// By variable. A cone's rows have their offset taken off, and are rotated.
    pub values: Vec<f64>,
    pub multipliers: Vec<f64>,
    /// The residuals: of the columns, of the sides, and of the equations' and cones' rows.
    pub gradient: Vec<f64>,
    pub side_residuals: Vec<f64>,
    pub row_residuals: Vec<f64>,
    /// Of the terms of each entry of the gradient, and of each row.
    sizes: Vec<f64>,
}

/// Errors over what the call allows, so 1 is the limit.
pub(super) struct Errors {
    pub primal: f64,
    pub dual: f64,
    pub duality: f64,
    /// The same for what the gradient may hide, over the columns' ranges.
    pub range: f64,
    /// The objective less a lower bound on it.
    pub gap: f64,
    /// The complementarity at which `duality` would be 1.
    pub aim: f64,
}

impl Iterate {
    /// Takes the start's columns and multipliers. False if the fixed columns break a constraint.
    pub fn load(&mut self, call: &Scaled, layout: &Layout, start: &Start) -> bool {
        let (programs, n, vars) = (call.programs, call.programs.columns(), call.lower.len());
        let (lower, upper) = (call.lower, call.upper);
        let given = if start.is_empty() { call.center } else { &start.x };
        self.values.clear();
        self.values.extend((0..n).map(|j| call.clamped(j, given[j])));
        self.multipliers.clone_from(&start.multipliers);
        self.sizes.clear();
        for vector in [&mut self.values, &mut self.multipliers, &mut self.sizes] {
            vector.resize(vars, 0.0);
        }
        self.row_residuals.resize(vars - n, 0.0);
        self.multiply(call, layout);
        let is_settled = |row: usize| {
            let mut entries = programs.matrix.span(row).map(|k| (programs.matrix.index(k), k));
            entries.all(|(j, k)| lower[j] == upper[j] || call.numbers.matrix[k] == 0.0)
        };
        let allowed = |size: f64| 100.0 * call.accuracy * (size + call.floors().0);
        let mut holds = true;
        self.equations.clear();
        self.sides.clear();
        for var in 0..n + programs.linear_rows() {
            if var.checked_sub(n).map_or(lower[var] == upper[var], is_settled) {
                let excess = larger(lower[var] - self.values[var], self.values[var] - upper[var]);
                holds &= var < n || excess <= allowed(self.sizes[var]);
                self.multipliers[var] = 0.0;
            } else if lower[var] == upper[var] {
                self.equations.push(var - n);
            } else {
                let both = [(1.0, lower[var]), (-1.0, upper[var])].into_iter();
                let near = both.filter(|(sign, bound)| sign * bound > -FAR);
                self.sides.extend(near.map(|(sign, bound)| Side { var, sign, bound }));
                // The start may be another scenario's, in which this variable has a bound.
                if self.sides.last().is_none_or(|side| side.var != var) {
                    self.multipliers[var] = 0.0;
                }
            }
        }
        self.curved.clear();
        self.second_order.clear();
        self.scalars = self.sides.len();
        for (cone, rows, column) in layout.cones.iter().cloned() {
            let (is_met, vars) = (rows.clone().all(is_settled), n + rows.start..n + rows.end);
            let allowed = allowed(self.sizes[vars.clone()].iter().fold(0.0, |a, &b| larger(a, b)));
            if is_met {
                self.multipliers[vars.clone()].fill(0.0);
            }
            if let Cone::SecondOrder(_) | Cone::Rotated(_) = cone {
                let (is_rotated, slacks) = (matches!(cone, Cone::Rotated(_)), 0..0);
                holds &= !is_met || second_order::violation(&self.values[vars]) <= allowed;
                let own = SecondOrder { is_rotated, rows, slacks, column, eta_squared: 1.0 };
                self.second_order.extend((!is_met).then_some(own));
            } else {
                let own = Curved::new(cone, rows.start, self.scalars);
                holds &= !is_met || own.violation(own.rows.map(|i| self.values[n + i])) <= allowed;
                if !is_met {
                    self.scalars = own.slacks().end;
                    self.curved.push(own);
                }
            }
        }
        let mut end = self.scalars;
        for cone in &mut self.second_order {
            cone.slacks = end..end + cone.rows.len();
            end = cone.slacks.end;
        }
        self.s.resize(end, 0.0);
        self.z.resize(end, 0.0);
        holds
    }

    /// The number of terms in the complementarity.
    pub fn degree(&self) -> f64 {
        (self.scalars + self.second_order.len()).max(1) as f64
    }

    pub fn mu(&self) -> f64 {
        dot(&self.s, &self.z) / self.degree()
    }

    /// Sets the slacks and their multipliers to those on the central path that are nearest to the
    /// variables' values and multipliers.
    pub fn centre(&mut self, n: usize, mu: f64) {
        let Self { s, z, values, multipliers, .. } = self;
        for (k, &Side { var, sign, bound }) in self.sides.iter().enumerate() {
            let difference = sign * (values[var] - bound) - (-sign * multipliers[var]).max(0.0);
            (s[k], z[k]) = centred(difference, mu);
        }
        for cone in &self.curved {
            let [point, prices] = [&values, &multipliers].map(|all| cone.rows.map(|i| all[n + i]));
            cone.start(point, prices, mu, &mut s[cone.slacks()], &mut z[cone.slacks()]);
        }
        for SecondOrder { rows, slacks, .. } in &self.second_order {
            for (row, k) in rows.clone().zip(slacks.clone()) {
                (s[k], z[k]) = (values[n + row], -multipliers[n + row]);
            }
            second_order::centre(&mut s[slacks.clone()], &mut z[slacks.clone()], mu);
        }
    }

    /// The rows' values and sizes.
    pub fn multiply(&mut self, call: &Scaled, layout: &Layout) {
        let (matrix, n) = (&call.programs.matrix, call.programs.columns());
        let (x, rows) = self.values.split_at_mut(n);
        for (row, (value, size)) in rows.iter_mut().zip(&mut self.sizes[n..]).enumerate() {
            let entries = matrix.major(row).iter().zip(&call.numbers.matrix[matrix.span(row)]);
            let terms = entries.map(|(&j, entry)| entry * x[j as usize]);
            (*value, *size) =
                terms.fold((0.0, 0.0), |(all, most), term| (all + term, larger(most, term.abs())));
        }
        for (cone, own, _) in &layout.cones {
            let mut largest = 0.0;
            for row in own.clone() {
                rows[row] -= call.lower[n + row];
                largest = larger(largest, larger(self.sizes[n + row], rows[row].abs()));
            }
            if let Cone::Rotated(_) = cone {
                rotate(&mut rows[own.start..]);
            }
            if let Cone::SecondOrder(_) | Cone::Rotated(_) = cone {
                self.sizes[n..][own.clone()].fill(largest);
            }
        }
    }

    /// Computes the residuals afresh from the program's numbers.
    pub fn measure(&mut self, call: &Scaled, layout: &Layout) -> Errors {
        let (n, (x_floor, y_floor)) = (call.programs.columns(), call.floors());
        self.multiply(call, layout);
        let Self { s, z, values, multipliers, row_residuals, sizes, gradient, .. } = self;
        let (mut primal, mut priced) = (0.0, 0.0);
        let mut note = |var: usize, excess: f64, price: f64| {
            primal =
                larger(primal, excess.abs() / (larger(sizes[var], values[var].abs()) + x_floor));
            priced += excess * price;
            excess
        };
        self.sides.iter().for_each(|side| multipliers[side.var] = 0.0);
        self.side_residuals.clear();
        for (&Side { var, sign, bound }, (s, z)) in self.sides.iter().zip(s.iter().zip(&*z)) {
            multipliers[var] -= sign * z;
            let excess = sign * (values[var] - bound) - s;
            self.side_residuals.push(excess);
            // A slack's rounding error grows with it, but only a broken bound matters.
            note(var, if excess > -s { 0.0 } else { excess + s }, 0.0);
        }
        for &row in &self.equations {
            row_residuals[row] =
                note(n + row, values[n + row] - call.lower[n + row], -multipliers[n + row]);
        }
        for cone in &self.curved {
            let [point, prices] = cone.point(&mut s[cone.slacks()], &z[cone.slacks()]);
            for ((row, point), price) in cone.rows.into_iter().zip(point).zip(prices) {
                row_residuals[row] = note(n + row, values[n + row] - point, -price);
                multipliers[n + row] = price;
            }
        }
        for SecondOrder { rows, slacks, .. } in &self.second_order {
            for (row, k) in rows.clone().zip(slacks.clone()) {
                row_residuals[row] = note(n + row, values[n + row] - s[k], z[k]);
                multipliers[n + row] = -z[k];
            }
        }
        priced += dot(&self.side_residuals, z);

        let (x, sizes) = (&values[..n], &mut sizes[..n]);
        gradient.clear();
        gradient.resize(n, 0.0);
        call.add_curvature(call.cost_weight, x, gradient);
        let mut magnitude = x_floor * y_floor;
        for j in 0..n {
            let prox_slope = call.weight[j] * (x[j] - call.center[j]);
            sizes[j] = gradient[j].abs() + call.cost[j].abs() + prox_slope.abs();
            gradient[j] += call.cost[j] + prox_slope + multipliers[j];
            magnitude += sizes[j] * x[j].abs();
        }
        let rotated = || {
            self.second_order.iter().filter(|cone| cone.is_rotated).map(|cone| n + cone.rows.start)
        };
        rotated().for_each(|var| rotate(&mut multipliers[var..]));
        let matrix = &call.programs.matrix;
        for (row, &price) in multipliers[n..].iter().enumerate() {
            for (&j, entry) in matrix.major(row).iter().zip(&call.numbers.matrix[matrix.span(row)])
            {
                gradient[j as usize] += price * entry;
                sizes[j as usize] += (price * entry).abs();
            }
        }
        for var in rotated() {
            rotate(&mut multipliers[var..]);
            multipliers[var..var + 2].iter_mut().for_each(|y| *y *= 2.0);
        }
        let mut dual = 0.0;
        for j in 0..n {
            gradient[j] = if call.lower[j] == call.upper[j] { 0.0 } else { gradient[j] };
            dual = larger(dual, gradient[j].abs() / (sizes[j] + y_floor));
        }
        let clamping = call.clamping_cost(x);
        let drift = sum(gradient, x, |g, x| (g * x).abs()) + clamping;
        let (complementarity, allowed) = (dot(s, z), call.accuracy * magnitude);
        let duality = (complementarity + priced.abs() + drift) / allowed;
        // Far from the answer the gap is of no interest.
        let (hidden, rounding) = match duality <= ALLOWANCE {
            true => (
                call.hidden_gain(x, |j| gradient[j], sizes),
                ROUNDING * sum(sizes, x, |size, x| size * x.abs()),
            ),
            false => (f64::INFINITY, 0.0),
        };
        sizes.fill(0.0);
        Errors {
            primal: primal / call.accuracy,
            dual: dual / call.accuracy,
            duality,
            range: hidden / (RANGE_ALLOWANCE * allowed),
            gap: complementarity + priced + clamping + hidden + rounding,
            aim: allowed / self.degree(),
        }
    }
}
