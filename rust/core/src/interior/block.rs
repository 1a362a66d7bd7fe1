//! One span's part of a point: its values, slacks and multipliers, and how they start.

use std::ops::Range;

use super::curved::Curved;
use super::layout::{Span, rotate};
use super::parameters::FAR;
use super::{Program, centred, second_order};
use crate::linalg::dense::{larger, smaller};
use crate::model::Cone;

/// A variable's bound: `sign·(value - bound)` is its slack.
#[derive(Clone, Copy)]
pub(super) struct Side {
    pub var: u16,
    pub sign: i16,
}

impl Side {
    #[inline(always)]
    pub fn parts(self) -> (usize, f64) {
        (usize::from(self.var), f64::from(self.sign))
    }
}

pub(super) struct SecondOrder {
    pub is_rotated: bool,
    /// Its place among the span's cones.
    pub number: usize,
    pub rows: Range<usize>,
    pub slacks: Range<usize>,
    pub column: usize,
    pub eta_squared: f64,
}

#[derive(Default)]
pub(super) struct Direction {
    /// By place: the change in a column's value, or in a row's multiplier.
    pub step: Vec<f64>,
    pub ds: Vec<f64>,
    pub dz: Vec<f64>,
}

/// Variables count from the start of its span. Constraints that fixed columns have already met are
/// left out of the lists.
#[derive(Default)]
pub(super) struct Block {
    pub has_columns: bool,
    /// Its fixed columns, or its rows that are equations.
    pub equations: Vec<usize>,
    pub sides: Vec<Side>,
    pub bounds: Vec<f64>,
    pub curved: Vec<Curved>,
    pub second_order: Vec<SecondOrder>,
    /// The slacks and multipliers of the sides, the curved cones and the second-order cones.
    pub s: Vec<f64>,
    pub z: Vec<f64>,
    /// The importance of each, or empty for all 1.
    pub importance: Vec<f64>,
    /// How many of those come before the second-order cones'.
    pub scalars: usize,
    /// By variable. A cone's rows have their offset taken off, and are rotated.
    pub values: Vec<f64>,
    pub multipliers: Vec<f64>,
    /// By variable: a column's gradient, or an equation's or a cone's row's residual, and the size of
    /// its terms.
    pub residuals: Vec<f64>,
    pub sizes: Vec<f64>,
    pub side_residuals: Vec<f64>,
    /// By slack: z/s for a scalar, and the second-order cones' scalings.
    pub scalings: Vec<f64>,
    /// By place, for a row: the change in its value for a unit of its multiplier.
    pub compliance: Vec<f64>,
    pub direction: Direction,
    /// What the latest solve would add to that.
    pub correction: Direction,
}

/// A number times the k-th of these weights, which may be empty.
#[inline(always)]
pub(super) fn weighted(importance: &[f64], k: usize, value: f64) -> f64 {
    if importance.is_empty() { value } else { importance[k] * value }
}

impl Block {
    /// Takes the columns `x` and any `multipliers`. False if the fixed columns break a constraint.
    pub fn load(&mut self, program: &Program, span: &Span, x: &[f64], multipliers: &[f64]) -> bool {
        let (n, count) = (x.len(), span.vars.len());
        let [lower, upper] = [program.lower, program.upper].map(|all| &all[span.vars.clone()]);
        self.has_columns = span.vars.start < n;
        self.multipliers.clear();
        self.multipliers.extend(multipliers.get(span.vars.clone()).unwrap_or_default());
        self.residuals.clear();
        for vector in
            [&mut self.values, &mut self.multipliers, &mut self.residuals, &mut self.sizes]
        {
            vector.resize(count, 0.0);
        }
        match self.has_columns {
            true => self.values.copy_from_slice(&x[span.vars.clone()]),
            false => self.multiply(program, span, x),
        }
        let is_settled = |k: usize| {
            let (matrix, row) = (program.matrix, span.vars.start + k - n);
            let mut entries = matrix.span(row).map(|place| (matrix.index(place), place));
            entries.all(|(j, place)| {
                program.lower[j] == program.upper[j] || program.entries[place] == 0.0
            })
        };
        let allowed = |size: f64| 100.0 * program.accuracy * (size + program.floors.0);
        let mut holds = true;
        self.equations.clear();
        self.sides.clear();
        self.bounds.clear();
        for k in 0..if span.cones.is_empty() { count } else { 0 } {
            let sides = self.sides.len();
            if !self.has_columns && is_settled(k) {
                holds &= larger(lower[k] - self.values[k], self.values[k] - upper[k])
                    <= allowed(self.sizes[k]);
            } else if lower[k] == upper[k] {
                self.equations.push(k);
                if !self.has_columns {
                    continue;
                }
            } else {
                for (sign, bound) in [(1, lower[k]), (-1, upper[k])] {
                    if f64::from(sign) * bound > -FAR {
                        self.sides.push(Side { var: k as u16, sign });
                        self.bounds.push(bound);
                    }
                }
            }
            // The start may be another scenario's, in which this variable has a bound.
            if self.sides.len() == sides {
                self.multipliers[k] = 0.0;
            }
        }
        self.curved.clear();
        self.second_order.clear();
        self.scalars = self.sides.len();
        for (number, layout) in span.cones.iter().enumerate() {
            let (cone, rows, column) = (layout.cone, layout.rows.clone(), layout.column);
            let is_met = rows.clone().all(is_settled);
            let allowed = allowed(self.sizes[rows.clone()].iter().fold(0.0, |a, &b| larger(a, b)));
            if is_met {
                self.multipliers[rows.clone()].fill(0.0);
            }
            if cone.is_second_order() {
                let (is_rotated, slacks) = (matches!(cone, Cone::Rotated(_)), 0..0);
                holds &= !is_met || second_order::violation(&self.values[rows.clone()]) <= allowed;
                let own =
                    SecondOrder { is_rotated, number, rows, slacks, column, eta_squared: 1.0 };
                self.second_order.extend((!is_met).then_some(own));
            } else {
                let own = Curved::new(cone, number, rows.start, self.scalars);
                holds &= !is_met || own.violation(own.rows.map(|i| self.values[i])) <= allowed;
                if !is_met {
                    self.scalars = own.slacks().end;
                    self.curved.push(own);
                }
            }
        }
        self.make_room(span.places);
        self.weigh(program.importance.get(span.vars.clone()).unwrap_or_default());
        holds
    }

    fn make_room(&mut self, places: usize) {
        let mut end = self.scalars;
        for cone in &mut self.second_order {
            cone.slacks = end..end + cone.rows.len();
            end = cone.slacks.end;
        }
        for Direction { step, ds, dz } in [&mut self.direction, &mut self.correction] {
            step.resize(places, 0.0);
            [ds, dz].into_iter().for_each(|vector| vector.resize(end, 0.0));
        }
        [&mut self.s, &mut self.z, &mut self.scalings].into_iter().for_each(|v| v.resize(end, 0.0));
        self.side_residuals.resize(self.sides.len(), 0.0);
        self.compliance.resize(if self.has_columns { 0 } else { places }, 0.0);
    }

    /// From the variables' importance. A second-order cone also counts by its size: as one term
    /// among thousands, a large one would be pushed against its boundary, and jam the steps.
    fn weigh(&mut self, of_vars: &[f64]) {
        self.importance.clear();
        if of_vars.is_empty() && self.second_order.is_empty() {
            return;
        }
        let sides = self.sides.iter().map(|side| (side.parts().0, 1, 1.0));
        let curved = self.curved.iter().map(|cone| (cone.rows[0], cone.slacks().len(), 1.0));
        let sized = |rows: &Range<usize>| (rows.start, rows.len(), rows.len().max(3) as f64 / 3.0);
        let others = self.second_order.iter().map(|cone| sized(&cone.rows));
        for (var, slacks, size) in sides.chain(curved).chain(others) {
            self.importance.extend(std::iter::repeat_n(weighted(of_vars, var, size), slacks));
        }
    }

    /// The number of terms in the complementarity, each by its importance.
    pub fn degree(&self) -> f64 {
        let heads = self.second_order.iter().map(|cone| cone.slacks.start);
        (0..self.scalars).chain(heads).map(|k| weighted(&self.importance, k, 1.0)).sum()
    }

    /// The rows' values and sizes.
    pub fn multiply(&mut self, program: &Program, span: &Span, x: &[f64]) {
        let rows = span.vars.start - x.len()..;
        for (row, (value, size)) in rows.zip(self.values.iter_mut().zip(&mut self.sizes)) {
            (*value, *size) = program.matrix.dot_and_size(row, program.entries, x);
        }
        for layout in &span.cones {
            let (own, mut largest) = (layout.rows.clone(), 0.0);
            for k in own.clone() {
                self.values[k] -= program.lower[span.vars.start + k];
                largest = larger(largest, larger(self.sizes[k], self.values[k].abs()));
            }
            if let Cone::Rotated(_) = layout.cone {
                rotate(&mut self.values[own.start..]);
            }
            if layout.cone.is_second_order() {
                self.sizes[own].fill(largest);
            }
        }
    }

    /// Sets the slacks and their multipliers to those on the central path that are nearest to the
    /// variables' values and multipliers. In that distance the latter count less by `balance`.
    pub fn centre(&mut self, mu: f64, balance: f64) {
        let Self { s, z, values, multipliers, .. } = self;
        let mu = |k: usize| weighted(&self.importance, k, mu / balance);
        multipliers.iter_mut().for_each(|own| *own /= balance);
        for (k, ((var, sign), bound)) in
            self.sides.iter().map(|side| side.parts()).zip(&self.bounds).enumerate()
        {
            let difference = sign * (values[var] - bound) - (-sign * multipliers[var]).max(0.0);
            (s[k], z[k]) = centred(difference, mu(k));
        }
        for cone in &self.curved {
            let [point, prices] = [&values, &multipliers].map(|all| cone.rows.map(|i| all[i]));
            cone.start(point, prices, mu(cone.first), &mut s[cone.slacks()], &mut z[cone.slacks()]);
        }
        for SecondOrder { rows, slacks, .. } in &self.second_order {
            for (row, k) in rows.clone().zip(slacks.clone()) {
                (s[k], z[k]) = (values[row], -multipliers[row]);
            }
            second_order::centre(&mut s[slacks.clone()], &mut z[slacks.clone()], mu(slacks.start));
        }
        z.iter_mut().chain(multipliers).for_each(|own| *own *= balance);
    }

    /// How far the least scalar slack, and the least multiplier, lie below zero.
    pub fn deficits(&self) -> [f64; 2] {
        [&self.s, &self.z]
            .map(|v| -v[..self.scalars].iter().fold(0.0, |least, &v| smaller(least, v)))
    }
}
