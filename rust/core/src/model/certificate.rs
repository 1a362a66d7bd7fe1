//! Checks of any solver's certificates of infeasibility and unboundedness.
//!
//! A solver measures a certificate's residual in a norm, and so also accepts one for a program
//! whose solution is merely large. Here each residual must be negligible next to its own terms,
//! which no choice of scales affects. An interior-point method leaves noise where a certificate
//! should be zero, so the entries behind a residual that is too large are set to zero, until none
//! is left. What remains must still be a proof.

use std::f64::consts::{E, SQRT_2};
use std::ops::Range;

/// The share of its terms below which a residual counts as zero.
const RESIDUAL: f64 = 1e-11;
/// The share of its terms by which a certificate's decisive inequality must hold.
const MARGIN: f64 = 1e-9;

/// The row, column and value of each of a matrix's entries.
pub type Triplets = Vec<(usize, usize, f64)>;

/// As Clarabel defines them.
#[derive(Clone, Copy)]
pub enum StandardCone {
    SecondOrder,
    Exponential,
    Power(f64),
    Semidefinite,
}

/// Minimise `cost·x + x·hessian·x / 2` within the columns' and the rows' bounds. A cone holds its
/// rows' values less their lower bounds.
pub struct ConicProgram {
    pub cost: Vec<f64>,
    /// With both triangles.
    pub hessian: Triplets,
    pub matrix: Triplets,
    /// Lower and upper.
    pub columns: Vec<(f64, f64)>,
    pub rows: Vec<(f64, f64)>,
    /// Each with its rows, which are the last ones.
    pub cones: Vec<(StandardCone, Range<usize>)>,
}

impl ConicProgram {
    /// Farkas's lemma: by how much every point must violate the rows, or 0 if nothing is proved.
    /// A dual is positive at a lower bound. The amount is a share of the bounds involved, with 1
    /// added to each row's in case they vanish.
    pub fn violation(&self, duals: &[f64]) -> f64 {
        let Some(mut duals) = normalised(duals) else { return 0.0 };
        let linear = self.linear_rows();
        let side = |i: usize, y: f64| end(self.rows[i], y < 0.0 && i < linear);
        (0..)
            .zip(&mut duals)
            .filter(|(i, y)| side(*i, **y).is_infinite())
            .for_each(|(_, y)| *y = 0.0);
        loop {
            let transposed = self.matrix.iter().map(|&(i, j, a)| (j, i, a));
            let slopes = product(transposed, &duals, self.columns.len());
            // The most that each column can add to the rows' weighted sum.
            let most = |j: usize| match slopes[j].rounded() {
                0.0 => 0.0,
                slope => slope * end(self.columns[j], slope > 0.0),
            };
            let mut noise = vec![false; duals.len()];
            self.matrix.iter().for_each(|&(i, j, _)| noise[i] |= most(j).is_infinite());
            for (cone, rows) in self.cones.iter().cloned() {
                if !cone.contains(&cone.primal_of(&duals[rows.clone()])) {
                    mark_smallest(duals[rows.clone()].iter().copied(), &mut noise[rows]);
                }
            }
            if !clear(&mut duals, &noise) {
                let sides =
                    (0..).zip(&duals).filter(|(_, y)| **y != 0.0).map(|(i, &y)| y * side(i, y));
                let total = Sum::of(sides.chain((0..slopes.len()).map(|j| -most(j))));
                let size = total.size + Sum::of(duals.into_iter()).size;
                return if total.value > MARGIN * total.size { total.value / size } else { 0.0 };
            }
        }
    }

    /// Whether the objective falls for ever along this direction, and no constraint stops it.
    pub fn is_ray(&self, direction: &[f64]) -> bool {
        let Some(mut ray) = normalised(direction) else { return false };
        let is_blocked = |bounds, rate: f64| rate != 0.0 && end(bounds, rate > 0.0).is_finite();
        let blocked: Vec<bool> =
            self.columns.iter().zip(&ray).map(|(&b, &d)| is_blocked(b, d)).collect();
        clear(&mut ray, &blocked);
        loop {
            let rates = product(self.matrix.iter().copied(), &ray, self.rows.len());
            let curvature = product(self.hessian.iter().copied(), &ray, ray.len());
            let mut violated = vec![false; rates.len()];
            (0..self.linear_rows())
                .for_each(|i| violated[i] = is_blocked(self.rows[i], rates[i].rounded()));
            for (cone, rows) in self.cones.iter().cloned() {
                if !cone.contains(&rates[rows.clone()]) {
                    mark_smallest(
                        rates[rows.clone()].iter().map(|rate| rate.rounded()),
                        &mut violated[rows],
                    );
                }
            }
            let mut noise = vec![false; ray.len()];
            self.matrix.iter().for_each(|&(i, j, _)| noise[j] |= violated[i]);
            self.hessian.iter().for_each(|&(i, j, _)| noise[j] |= curvature[i].rounded() != 0.0);
            if !clear(&mut ray, &noise) {
                let slope = Sum::of(self.cost.iter().zip(&ray).map(|(c, d)| c * d));
                return slope.value < -MARGIN * slope.size;
            }
        }
    }

    fn linear_rows(&self) -> usize {
        self.cones.first().map_or(self.rows.len(), |(_, rows)| rows.start)
    }
}

impl StandardCone {
    /// A point that lies in the cone just when `z` lies in its dual.
    fn primal_of(self, z: &[f64]) -> Vec<Sum> {
        let point = match self {
            Self::Exponential => vec![-z[1], -z[0], E * z[2]],
            Self::Power(share) => vec![z[0] / share, z[1] / (1.0 - share), z[2]],
            _ => z.to_vec(),
        };
        point.into_iter().map(|value| Sum { value, size: value.abs() }).collect()
    }

    /// Whether it holds a point, once each entry may move by a negligible share of its terms.
    fn contains(self, point: &[Sum]) -> bool {
        let (entry, raised) = (|k: usize| point[k].rounded(), |k: usize| point[k].raised());
        match self {
            Self::SecondOrder => (1..point.len()).map(entry).fold(0.0, f64::hypot) <= raised(0),
            Self::Exponential if entry(1) == 0.0 => entry(0) <= 0.0 && entry(2) >= 0.0,
            Self::Exponential => {
                entry(1) > 0.0 && entry(0) <= entry(1) * (raised(2) / entry(1)).ln()
            }
            Self::Power(share) => {
                entry(2).abs() <= raised(0).powf(share) * raised(1).powf(1.0 - share)
            }
            Self::Semidefinite => is_semidefinite(point),
        }
    }
}

/// By Cholesky's method, on a lower triangle by rows whose off-diagonal entries are times √2.
fn is_semidefinite(point: &[Sum]) -> bool {
    let rounding = point.iter().fold(1e-200, |most, entry| (1e-15 * entry.value.abs()).max(most));
    let (mut factor, at) = (Vec::<f64>::new(), |i: usize, j: usize| i * (i + 1) / 2 + j);
    for (i, j) in (0..).flat_map(|i| (0..=i).map(move |j| (i, j))).take(point.len()) {
        let known: f64 = (0..j).map(|k| factor[at(i, k)] * factor[at(j, k)]).sum();
        factor.push(match i == j {
            true => (point[at(i, i)].raised() + rounding - known).sqrt(),
            false => (point[at(i, j)].rounded() / SQRT_2 - known) / factor[at(j, j)],
        });
    }
    factor.iter().all(|entry| entry.is_finite())
}

/// A sum, and the sum of its terms' sizes.
#[derive(Clone, Copy, Default)]
struct Sum {
    value: f64,
    size: f64,
}

impl Sum {
    fn of(terms: impl Iterator<Item = f64>) -> Self {
        terms.fold(Self::default(), Self::plus)
    }

    fn plus(self, term: f64) -> Self {
        Self { value: self.value + term, size: self.size + term.abs() }
    }

    /// The value, or zero if that is negligible.
    fn rounded(self) -> f64 {
        if self.value.abs() <= RESIDUAL * self.size { 0.0 } else { self.value }
    }

    fn raised(self) -> f64 {
        self.value + RESIDUAL * self.size
    }
}

fn end((lower, upper): (f64, f64), is_upper: bool) -> f64 {
    if is_upper { upper } else { lower }
}

/// With a largest entry of size 1. None if it is zero, or not finite.
fn normalised(vector: &[f64]) -> Option<Vec<f64>> {
    let largest = vector.iter().fold(0.0, |most, entry| entry.abs().max(most));
    Some(vector.iter().map(|entry| entry / largest).collect::<Vec<_>>())
        .filter(|new| new.iter().all(|entry| entry.is_finite()))
}

fn product(entries: impl Iterator<Item = (usize, usize, f64)>, x: &[f64], rows: usize) -> Vec<Sum> {
    let mut sums = vec![Sum::default(); rows];
    entries.for_each(|(i, j, a)| sums[i] = sums[i].plus(a * x[j]));
    sums
}

/// Sets the marked entries to zero, and returns whether that changed any.
fn clear(vector: &mut [f64], marked: &[bool]) -> bool {
    let mut changed = false;
    for (entry, _) in vector.iter_mut().zip(marked).filter(|(_, marked)| **marked) {
        changed |= std::mem::take(entry) != 0.0;
    }
    changed
}

/// Of a point outside its cone, the smallest entry but zero is the likeliest to be noise.
fn mark_smallest(point: impl Iterator<Item = f64>, marks: &mut [bool]) {
    let nonzero = point.map(f64::abs).zip(marks).filter(|(size, _)| *size > 0.0);
    if let Some((_, mark)) = nonzero.min_by(|a, b| a.0.total_cmp(&b.0)) {
        *mark = true;
    }
}
