//! Checks of Clarabel's certificates of infeasibility and unboundedness.
//!
//! Clarabel measures a certificate's residual in a norm, and so also accepts one for a program
//! whose solution is merely large. Here each residual must be negligible next to its own terms,
//! which no choice of scales affects. An interior-point method leaves noise where a certificate
//! should be zero, so the entries behind a residual that is too large are set to zero, until none
//! is left. What remains must still be a proof.

use std::ops::Range;

use clarabel::algebra::CscMatrix;
use clarabel::solver::SupportedConeT as Cone;

use super::standard::{Standard, entries};
use crate::linalg::dense;
use crate::oracle::scaled::Scaled;

/// The share of its terms below which a residual counts as zero.
const RESIDUAL: f64 = 1e-11;
/// The share of its terms by which a certificate's decisive inequality must hold.
const MARGIN: f64 = 1e-9;

/// A sum, and the sum of its terms' sizes.
#[derive(Clone, Copy, Default)]
struct Sum {
    value: f64,
    size: f64,
}

impl Sum {
    fn add(&mut self, term: f64) {
        self.value += term;
        self.size += term.abs();
    }

    /// The value, or zero if that is negligible.
    fn rounded(self) -> f64 {
        if self.value.abs() <= RESIDUAL * self.size { 0.0 } else { self.value }
    }

    fn is_negative(self) -> bool {
        self.value < -MARGIN * self.size
    }
}

/// Farkas's lemma: with z in the dual cone, `z·(b - A x)` is not negative for a feasible x. So
/// there is none if it is negative for every x within the columns' bounds.
pub fn proves_infeasible(form: &Standard, call: &Scaled, z: &[f64]) -> bool {
    let columns = form.origin.len();
    // The columns' bounds are used exactly, in place of their multipliers.
    let of_row = |(&z, &(line, _)): (&f64, &(usize, f64))| if line < columns { 0.0 } else { z };
    let mut z: Vec<f64> = z.iter().zip(&form.lines).map(of_row).collect();
    if !z.iter().all(|z| z.is_finite()) {
        return false;
    }
    loop {
        let mut slopes = vec![Sum::default(); columns];
        entries(&form.matrix).for_each(|(i, j, a)| slopes[j].add(-a * z[i]));
        // Of each column, the most that it can add.
        let most: Vec<f64> = (slopes.iter().enumerate())
            .map(|(j, slope)| match slope.rounded() {
                0.0 => 0.0,
                value if value > 0.0 => value * (call.upper[j] - form.origin[j]),
                value => value * (call.lower[j] - form.origin[j]),
            })
            .collect();
        let mut noise = vec![false; z.len()];
        entries(&form.matrix).for_each(|(i, j, _)| noise[i] |= most[j] == f64::INFINITY);
        for (cone, rows) in blocks(form) {
            if is_nonlinear(cone) && !contains(cone, &from_dual(cone, &z[rows.clone()])) {
                mark_smallest(z[rows.clone()].iter().copied(), &mut noise[rows]);
            }
        }
        if !clear(&mut z, &noise) {
            let mut total = Sum::default();
            form.right.iter().zip(&z).for_each(|(b, z)| total.add(b * z));
            most.iter().for_each(|&term| total.add(term));
            let signs_hold = blocks(form).all(|(cone, rows)| {
                !matches!(cone, Cone::NonnegativeConeT(_)) || z[rows].iter().all(|&z| z >= 0.0)
            });
            return signs_hold && total.is_negative();
        }
    }
}

/// Whether `-A d` lies in the cone, `P d` is zero, and the cost falls along d.
pub fn proves_unbounded(form: &Standard, call: &Scaled, d: &[f64]) -> bool {
    if !d.iter().all(|d| d.is_finite()) {
        return false;
    }
    let is_blocked =
        |j: usize, d: f64| if d > 0.0 { call.upper[j] } else { call.lower[j] }.is_finite();
    let mut d: Vec<f64> =
        d.iter().enumerate().map(|(j, &d)| if is_blocked(j, d) { 0.0 } else { d }).collect();
    let recession = form.recession();
    loop {
        let slacks = negated_product(&recession.matrix, &d);
        let mut broken = vec![false; slacks.len()];
        for (cone, rows) in blocks(&recession) {
            let point = &slacks[rows.clone()];
            if !is_nonlinear(cone) {
                rows.for_each(|i| broken[i] = !contains(cone, &slacks[i..=i]));
            } else if !contains(cone, point) {
                mark_smallest(point.iter().map(|entry| entry.rounded()), &mut broken[rows]);
            }
        }
        let mut noise = vec![false; d.len()];
        entries(&recession.matrix).for_each(|(i, j, _)| noise[j] |= broken[i]);
        if !clear(&mut d, &noise) {
            let size = dense::sum(&form.cost, &d, |c, d| (c * d).abs());
            return Sum { value: dense::dot(&form.cost, &d), size }.is_negative();
        }
    }
}

fn negated_product(matrix: &CscMatrix<f64>, x: &[f64]) -> Vec<Sum> {
    let mut rows = vec![Sum::default(); matrix.m];
    entries(matrix).for_each(|(i, j, a)| rows[i].add(-a * x[j]));
    rows
}

/// Sets the marked entries to zero, and returns whether that changed any.
fn clear(vector: &mut [f64], marked: &[bool]) -> bool {
    let mut changed = false;
    for (entry, _) in vector.iter_mut().zip(marked).filter(|(_, marked)| **marked) {
        changed |= std::mem::take(entry) != 0.0;
    }
    changed
}

/// Each cone with its rows.
fn blocks(form: &Standard) -> impl Iterator<Item = (&Cone<f64>, Range<usize>)> {
    form.cones.iter().scan(0, |end, cone| {
        let start = *end;
        *end += match *cone {
            Cone::ZeroConeT(rows) | Cone::NonnegativeConeT(rows) => rows,
            Cone::SecondOrderConeT(rows) => rows,
            _ => 3,
        };
        Some((cone, start..*end))
    })
}

/// A point that lies in the cone just when `z` lies in its dual.
fn from_dual(cone: &Cone<f64>, z: &[f64]) -> Vec<Sum> {
    let point = match *cone {
        Cone::ExponentialConeT() => vec![-z[1], -z[0], std::f64::consts::E * z[2]],
        Cone::PowerConeT(share) => vec![z[0] / share, z[1] / (1.0 - share), z[2]],
        _ => z.to_vec(),
    };
    point.into_iter().map(|value| Sum { value, size: value.abs() }).collect()
}

fn is_nonlinear(cone: &Cone<f64>) -> bool {
    !matches!(cone, Cone::ZeroConeT(_) | Cone::NonnegativeConeT(_))
}

/// Whether a point lies in a cone, once each entry may move by a negligible share of its terms.
fn contains(cone: &Cone<f64>, point: &[Sum]) -> bool {
    let raised = |k: usize| point[k].value + RESIDUAL * point[k].size;
    let entry = |k: usize| point[k].rounded();
    let mut all = 0..point.len();
    match *cone {
        Cone::ZeroConeT(_) => all.all(|k| entry(k) == 0.0),
        Cone::NonnegativeConeT(_) => all.all(|k| entry(k) >= 0.0),
        Cone::SecondOrderConeT(_) => all.skip(1).map(entry).fold(0.0, f64::hypot) <= raised(0),
        Cone::ExponentialConeT() if entry(1) == 0.0 => entry(0) <= 0.0 && entry(2) >= 0.0,
        Cone::ExponentialConeT() => {
            entry(1) > 0.0 && entry(0) <= entry(1) * (raised(2) / entry(1)).ln()
        }
        Cone::PowerConeT(share) => {
            entry(2).abs() <= raised(0).powf(share) * raised(1).powf(1.0 - share)
        }
        _ => unreachable!("the standard form has no other cones"),
    }
}

/// Of a point outside its cone, the smallest entry but zero is the likeliest to be noise.
fn mark_smallest(point: impl Iterator<Item = f64>, marks: &mut [bool]) {
    let nonzero = point.map(f64::abs).zip(marks).filter(|(size, _)| *size > 0.0);
    if let Some((_, mark)) = nonzero.min_by(|a, b| a.0.total_cmp(&b.0)) {
        *mark = true;
    }
}
