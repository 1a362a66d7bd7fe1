//! An LDLᵀ factor of the KKT matrix that follows changes to its diagonal.
//!
//! A constraint that enters or leaves changes one diagonal entry, and so the factor along one
//! path of the elimination tree. LADEL has such updates, but under the LGPL, so rph has its own.
//! An infinite diagonal entry removes its variable from the system.

use std::mem::take;

use multiversion::multiversion;

use super::MAX_UPDATES;
use super::analysis::{Analysis, ROOT};
use crate::linalg::{Pattern, dense};

/// The entries of a KKT matrix but for its diagonal.
#[derive(Clone, Copy)]
pub struct Kkt<'a> {
    pub matrix: &'a [f64],
    pub hessian_pattern: &'a Pattern,
    pub hessian: &'a [f64],
    /// The factor on the hessian.
    pub cost_weight: f64,
}

#[derive(Default)]
pub struct Factor {
    /// L·D below the diagonal. Undivided, a column does not depend on its own pivot.
    values: Vec<f64>,
    /// By variable.
    diagonal: Vec<f64>,
    /// By step. A pivot is `diagonal + schur`; kept apart, removing a huge diagonal loses no
    /// digits.
    schur: Vec<f64>,
    reciprocal: Vec<f64>,
    updates: usize,
    /// The factor on the hessian.
    cost_weight: f64,
}

impl Factor {
    pub fn copy_from(&mut self, other: &Self) {
        self.values.clone_from(&other.values);
        self.diagonal.clone_from(&other.diagonal);
        self.schur.clone_from(&other.schur);
        self.reciprocal.clone_from(&other.reciprocal);
        (self.updates, self.cost_weight) = (other.updates, other.cost_weight);
    }

    pub fn is_updated(&self) -> bool {
        self.updates > 0
    }

    pub fn invalidate(&mut self) {
        self.diagonal.clear();
    }

    /// Brings the factor to this diagonal by the cheaper way, and returns the work. Only the
    /// `candidates` may differ. `spare` holds zeros, one a variable, before and after.
    pub fn follow(
        &mut self,
        kkt: Kkt,
        analysis: &Analysis,
        diagonal: &[f64],
        candidates: impl Iterator<Item = usize> + Clone,
        spare: &mut [f64],
    ) -> f64 {
        let same_hessian = self.cost_weight == kkt.cost_weight || kkt.hessian.is_empty();
        if self.diagonal.len() == diagonal.len() && self.updates < MAX_UPDATES && same_hessian {
            let changed = candidates.clone().filter(|&var| self.diagonal[var] != diagonal[var]);
            let work: f64 =
                changed.map(|var| analysis.update_work[analysis.step[var] as usize]).sum();
            if work < analysis.factor_work {
                for var in candidates.take_while(|_| work > 0.0) {
                    if self.diagonal[var] != diagonal[var] {
                        update(self, analysis, var, diagonal[var], spare);
                    }
                }
                return work;
            }
        }
        self.compute(kkt, analysis, diagonal, spare);
        analysis.factor_work
    }

    pub fn compute(&mut self, kkt: Kkt, analysis: &Analysis, diagonal: &[f64], spare: &mut [f64]) {
        (self.updates, self.cost_weight) = (0, kkt.cost_weight);
        self.diagonal.clear();
        self.diagonal.extend(diagonal);
        self.reciprocal.resize(diagonal.len(), 0.0);
        self.schur.clear();
        self.schur.resize(diagonal.len(), 0.0);
        self.values.clear();
        self.values.resize(analysis.below.count(), 0.0);
        for (&place, &value) in analysis.matrix_places.iter().zip(kkt.matrix) {
            self.values[place as usize] = value;
        }
        let hessian = kkt.hessian_pattern.entries().zip(kkt.hessian);
        for (((a, b), value), &place) in hessian.zip(&analysis.hessian_places) {
            match a == b {
                true => self.schur[analysis.step[a] as usize] = kkt.cost_weight * value,
                false => self.values[place as usize] = kkt.cost_weight * value,
            }
        }
        eliminate(self, analysis, spare);
    }

    /// In a quasi-definite matrix a column's Schur term is never negative and a row's never
    /// positive. Cutting off what rounding leaves on the wrong side keeps pivots from zero.
    #[inline(always)]
    fn invert(&mut self, analysis: &Analysis, k: usize) -> f64 {
        let diagonal = self.diagonal[analysis.order[k] as usize];
        let schur = if self.schur[k] * diagonal > 0.0 { self.schur[k] } else { 0.0 };
        self.reciprocal[k] = 1.0 / (diagonal + schur);
        self.reciprocal[k]
    }

    /// Solves for minus `residual`. Both it and `solution` are by variable.
    pub fn solve(
        &self,
        analysis: &Analysis,
        residual: &[f64],
        solution: &mut [f64],
        scratch: &mut [f64],
    ) {
        scratch
            .iter_mut()
            .zip(&analysis.order)
            .for_each(|(to, &var)| *to = -residual[var as usize]);
        substitute(analysis, &self.values, &self.reciprocal, scratch);
        solution.iter_mut().zip(&analysis.step).for_each(|(to, &k)| *to = scratch[k as usize]);
    }
}

/// Column by column, each taking in the earlier ones that touch it.
#[multiversion(targets("x86_64+avx2"))]
fn eliminate(factor: &mut Factor, analysis: &Analysis, spare: &mut [f64]) {
    let below = &analysis.below;
    for (k, left) in analysis.left.iter().enumerate() {
        for &(earlier, place) in left {
            let (earlier, place) = (earlier as usize, place as usize);
            let multiple = -factor.values[place] * factor.reciprocal[earlier];
            if multiple == 0.0 {
                continue;
            }
            let rest = place..below.span(earlier).end;
            match earlier < analysis.dense {
                true => below.add_places(rest, &factor.values, multiple, spare),
                false => dense::add(&mut spare[k..], multiple, &factor.values[rest]),
            }
        }
        if !left.is_empty() {
            factor.schur[k] += take(&mut spare[k]);
            for (&later, value) in below.major(k).iter().zip(&mut factor.values[below.span(k)]) {
                *value += take(&mut spare[later as usize]);
            }
        }
        factor.invert(analysis, k);
    }
}

/// Changes one diagonal entry, which is a rank-one change to the columns above it in the tree.
#[multiversion(targets("x86_64+avx2"))]
fn update(factor: &mut Factor, analysis: &Analysis, var: usize, diagonal: f64, spike: &mut [f64]) {
    let (below, mut k) = (&analysis.below, analysis.step[var] as usize);
    factor.updates += 1;
    factor.diagonal[var] = diagonal;
    let before = factor.reciprocal[k];
    let mut weight = before - factor.invert(analysis, k);
    below.add_to(k, &factor.values, 1.0, spike);
    while analysis.parent[k] != ROOT {
        k = analysis.parent[k];
        let lead = take(&mut spike[k]);
        if lead == 0.0 {
            continue;
        }
        let before = factor.reciprocal[k];
        factor.schur[k] += weight * lead * lead;
        let after = factor.invert(analysis, k);
        let (gain, loss) = (weight * lead, lead * before);
        let column = &mut factor.values[below.span(k)];
        if k < analysis.dense {
            for (&later, value) in below.major(k).iter().zip(column) {
                let entry = &mut spike[later as usize];
                (*value, *entry) = (*value + gain * *entry, *entry - loss * *value);
            }
        } else {
            dense::exchange(column, gain, &mut spike[k + 1..], -loss);
        }
        if before != 0.0 {
            weight *= after / before;
        }
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn substitute(analysis: &Analysis, values: &[f64], reciprocal: &[f64], vector: &mut [f64]) {
    let below = &analysis.below;
    for run in &analysis.runs {
        below.sweep_forward(run.clone(), values, reciprocal, vector);
    }
    for k in (analysis.dense..vector.len()).filter(|&k| reciprocal[k] != 0.0) {
        let multiple = -vector[k] * reciprocal[k];
        dense::add(&mut vector[k + 1..], multiple, &values[below.span(k)]);
    }
    for k in (analysis.dense..vector.len()).rev() {
        let later = if reciprocal[k] == 0.0 {
            0.0
        } else {
            dense::dot(&vector[k + 1..], &values[below.span(k)])
        };
        vector[k] = (vector[k] - later) * reciprocal[k];
    }
    for run in analysis.runs.iter().rev() {
        below.sweep_back(run.clone(), values, reciprocal, vector);
    }
}
