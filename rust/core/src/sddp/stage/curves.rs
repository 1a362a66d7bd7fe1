//! What is not linear in a stage: small convex sets on a few of its columns each, and their tangents.
//!
//! A tangent holds for every point of its set, so the linear program with any few of them is a
//! relaxation, and its duals give a valid cut.

use std::f64::consts::SQRT_2;

use crate::sddp::parameters::{TANGENT_SLOTS, TANGENT_STEP};

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    /// t >= z², where t has a cost and stands in no row.
    Square,
    /// y·exp(x / y) <= z.
    Exponential,
    /// x^share·y^(1 - share) >= |z|.
    Power(f64),
    /// The upper triangle by columns, with the entries off the diagonal times √2.
    Semidefinite,
}

#[derive(Clone)]
pub struct Curve {
    pub shape: Shape,
    pub columns: Vec<usize>,
}

impl Curve {
    pub(super) fn is_sound(&self, width: usize) -> bool {
        let (count, order) = (self.columns.len(), order(self.columns.len()));
        let distinct: std::collections::BTreeSet<_> = self.columns.iter().collect();
        (distinct.len() == count && self.columns.iter().all(|&column| column < width))
            && match self.shape {
                Shape::Square => count == 2,
                Shape::Exponential => count == 3,
                Shape::Power(share) => count == 3 && share > 0.0 && share < 1.0,
                Shape::Semidefinite => count > 0 && 2 * count == order * (order + 1),
            }
    }
}

/// A curve in the scaled program, with some rows that take its tangents in turn.
#[derive(Clone)]
pub struct Tangents {
    pub shape: Shape,
    pub columns: Vec<usize>,
    pub units: Vec<f64>,
    /// Among the rows, and among their entries.
    pub first_row: usize,
    pub first_entry: usize,
}

impl Tangents {
    /// At a vertex, as many may bind as the curve has columns.
    pub fn slots(&self) -> usize {
        TANGENT_SLOTS * self.columns.len()
    }

    /// The place on the curve from which to start: see [`cutting`](Self::cutting).
    pub fn middle(&self) -> f64 {
        match self.shape {
            Shape::Power(_) => (self.units[0] / self.units[1]).ln(),
            Shape::Exponential => (self.units[2] / self.units[1]).ln(),
            _ => 0.0,
        }
    }

    /// For scaled values outside the set: a tangent `row·x >= side` that cuts them off, whose largest
    /// entry is 1. Returns its side and its place on the curve.
    ///
    /// A range of tangents would do. The one taken is not far from the `latest` place, since a
    /// program that lacks tangents may stray to values at which they would be useless. A cone's
    /// place stays within `range` of its middle, even if the tangent there does not cut.
    pub fn cutting(
        &self,
        values: &[f64],
        (latest, range): (f64, f64),
        row: &mut Vec<f64>,
    ) -> Option<(f64, f64)> {
        let at = |k: usize| values[self.columns[k]] * self.units[k];
        let between = |low: f64, high: f64| {
            let middle = Some(low.midpoint(high)).filter(|own| !own.is_nan()).unwrap_or(latest);
            let near = middle.clamp(latest - TANGENT_STEP, latest + TANGENT_STEP);
            (low < high)
                .then(|| near.clamp(low, high).clamp(self.middle() - range, self.middle() + range))
        };
        row.clear();
        let (side, place) = match self.shape {
            Shape::Square => {
                let (t, z) = (at(0).max(0.0), at(1));
                let reach = TANGENT_STEP.exp() * (latest.abs() + self.units[1]);
                let a = (t < z * z).then(|| reach.max(t.sqrt()).min(z.abs()).copysign(z))?;
                row.extend([1.0, -2.0 * a]);
                (-a * a, a)
            }
            Shape::Exponential => {
                let (x, y, z) = (at(0), at(1).max(0.0), at(2).max(0.0));
                let ratio = match y > 0.0 {
                    true => between((z / y).ln(), x / y)?,
                    false => between((z / x).ln() + 1.0, f64::INFINITY).filter(|_| x > 0.0)?,
                };
                row.extend([-ratio.exp(), (ratio - 1.0) * ratio.exp(), 1.0]);
                (0.0, ratio)
            }
            Shape::Power(share) => {
                let (x, y, z) = (at(0).max(0.0), at(1).max(0.0), at(2));
                let ratio =
                    between((x / z.abs()).ln() / (1.0 - share), (z.abs() / y).ln() / share)?;
                let slopes = [(share - 1.0) * ratio, share * ratio].map(f64::exp);
                row.extend([share * slopes[0], (1.0 - share) * slopes[1], -z.signum()]);
                (0.0, ratio)
            }
            Shape::Semidefinite => {
                let vector = least_eigenvector(order(self.columns.len()), at)?;
                let pairs = (0..vector.len()).flat_map(|j| (0..=j).map(move |i| (i, j)));
                let entry = |(i, j): (usize, usize)| {
                    vector[i] * vector[j] * if i == j { 1.0 } else { SQRT_2 }
                };
                row.extend(pairs.map(entry));
                (0.0, 0.0)
            }
        };
        row.iter_mut().zip(&self.units).for_each(|(entry, unit)| *entry *= unit);
        let largest = row.iter().fold(0.0, |most, entry| entry.abs().max(most));
        row.iter_mut().for_each(|entry| *entry /= largest);
        (largest.is_normal() && side.is_finite()).then_some((side / largest, place))
    }
}

/// Of a matrix whose triangle has so many entries.
fn order(entries: usize) -> usize {
    (2 * entries).isqrt()
}

/// If its eigenvalue is negative.
fn least_eigenvector(order: usize, triangle: impl Fn(usize) -> f64) -> Option<Vec<f64>> {
    let entry = |i: usize, j: usize| {
        triangle(i.max(j) * (i.max(j) + 1) / 2 + i.min(j)) / if i == j { 1.0 } else { SQRT_2 }
    };
    let found =
        faer::Mat::from_fn(order, order, entry).self_adjoint_eigen(faer::Side::Lower).ok()?;
    (found.S()[0] < 0.0).then(|| found.U().col(0).iter().copied().collect())
}
