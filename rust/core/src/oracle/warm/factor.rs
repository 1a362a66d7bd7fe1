//! An LDLᵀ factor of the KKT matrix that follows changes to its diagonal.
//!
//! A constraint that enters or leaves changes one diagonal entry, and so the factor along one
//! path of the elimination tree. The LDLᵀ libraries offer no such update, which is why this
//! one is here. An infinite diagonal entry removes its line from the system.

use super::analysis::{Analysis, ROOT};
use crate::oracle::scaled::Scaled;

/// Updates gather rounding errors, so the factor is computed afresh after this many.
const MOST_UPDATES: usize = 400;

#[derive(Default)]
pub struct Factor {
    /// L·D below the diagonal. Undivided, a column does not depend on its own pivot.
    values: Vec<f64>,
    /// By line: a pivot is `diagonal + schur`. Kept apart, a huge entry can go without a trace.
    diagonal: Vec<f64>,
    schur: Vec<f64>,
    reciprocal: Vec<f64>,
    updates: usize,
    /// The factor on the hessian.
    scale: f64,
}

impl Factor {
    pub fn copy_from(&mut self, other: &Self) {
        self.values.clone_from(&other.values);
        self.diagonal.clone_from(&other.diagonal);
        self.schur.clone_from(&other.schur);
        self.reciprocal.clone_from(&other.reciprocal);
        (self.updates, self.scale) = (other.updates, other.scale);
    }

    pub fn invalidate(&mut self) {
        self.diagonal.clear();
    }

    /// Brings the factor to this diagonal by the cheaper way, and returns the work. Only the
    /// `suspects` may differ. `spare` holds zeros, one a line, before and after.
    pub fn follow(
        &mut self,
        call: &Scaled,
        analysis: &Analysis,
        diagonal: &[f64],
        suspects: impl Iterator<Item = usize> + Clone,
        spare: &mut [f64],
    ) -> f64 {
        let same_hessian = self.scale == call.scale || call.numbers.hessian.is_empty();
        if self.diagonal.len() == diagonal.len() && self.updates < MOST_UPDATES && same_hessian {
            let changed = suspects.clone().filter(|&line| self.diagonal[line] != diagonal[line]);
            let work = changed.map(|line| analysis.update_work[analysis.step[line] as usize]).sum();
            if work < analysis.factor_work {
                suspects.for_each(|line| self.update(analysis, line, diagonal[line], spare));
                return work;
            }
        }
        self.compute(call, analysis, diagonal, spare);
        analysis.factor_work
    }

    fn compute(&mut self, call: &Scaled, analysis: &Analysis, diagonal: &[f64], spare: &mut [f64]) {
        crate::count(3);
        let below = &analysis.below;
        (self.updates, self.scale) = (0, call.scale);
        self.diagonal.clear();
        self.diagonal.extend(diagonal);
        self.reciprocal.resize(diagonal.len(), 0.0);
        self.schur.clear();
        self.schur.resize(diagonal.len(), 0.0);
        self.values.clear();
        self.values.resize(below.count(), 0.0);
        for (&place, &value) in analysis.matrix_places.iter().zip(call.numbers.matrix) {
            self.values[place as usize] = value;
        }
        let hessian = call.programs.hessian.entries().zip(call.numbers.hessian);
        for (((a, b), value), &place) in hessian.zip(&analysis.hessian_places) {
            let entry = if a == b { &mut self.schur[a] } else { &mut self.values[place as usize] };
            *entry = call.scale * value;
        }
        for (k, &line) in analysis.order.iter().enumerate() {
            let line = line as usize;
            let mut touched = false;
            for &(earlier, place) in &analysis.left[k] {
                let pivot = self.reciprocal[analysis.order[earlier as usize] as usize];
                let factor = self.values[place as usize] * pivot;
                if factor != 0.0 {
                    // This also writes to lines that are eliminated already, and never read again.
                    below.add_to(earlier as usize, &self.values, -factor, spare);
                    touched = true;
                }
            }
            if touched {
                self.schur[line] += spare[line];
                for (&other, value) in below.line(k).iter().zip(&mut self.values[below.span(k)]) {
                    *value += spare[other as usize];
                    spare[other as usize] = 0.0;
                }
                spare[line] = 0.0;
            }
            self.invert(analysis, line);
        }
        spare.fill(0.0);
    }

    /// In a quasi-definite matrix a column's Schur term is never negative and a row's never
    /// positive. Cutting off what rounding leaves on the wrong side keeps pivots from zero.
    #[inline]
    fn invert(&mut self, analysis: &Analysis, line: usize) -> f64 {
        let schur = self.schur[line];
        let schur = if line < analysis.columns { schur.max(0.0) } else { schur.min(0.0) };
        self.reciprocal[line] = 1.0 / (self.diagonal[line] + schur);
        self.reciprocal[line]
    }

    fn update(&mut self, analysis: &Analysis, line: usize, diagonal: f64, spike: &mut [f64]) {
        if self.diagonal[line] == diagonal {
            return;
        }
        crate::count(4);
        self.updates += 1;
        self.diagonal[line] = diagonal;
        let before = self.reciprocal[line];
        let mut weight = before - self.invert(analysis, line);
        let (below, mut k) = (&analysis.below, analysis.step[line] as usize);
        below.add_to(k, &self.values, 1.0, spike);
        while analysis.parent[k] != ROOT {
            k = analysis.parent[k];
            let line = analysis.order[k] as usize;
            let lead = std::mem::take(&mut spike[line]);
            if lead == 0.0 {
                continue;
            }
            let before = self.reciprocal[line];
            self.schur[line] += weight * lead * lead;
            let after = self.invert(analysis, line);
            let (gain, loss) = (weight * lead, lead * before);
            for (&other, value) in below.line(k).iter().zip(&mut self.values[below.span(k)]) {
                let entry = &mut spike[other as usize];
                (*value, *entry) = (*value + gain * *entry, *entry - loss * *value);
            }
            if before != 0.0 {
                weight *= after / before;
            }
        }
    }

    /// Replaces a right-hand side by the solution.
    pub fn solve(&self, analysis: &Analysis, vector: &mut [f64]) {
        let (below, order) = (&analysis.below, &analysis.order);
        for (k, &line) in order.iter().enumerate() {
            let factor = vector[line as usize] * self.reciprocal[line as usize];
            below.add_to(k, &self.values, -factor, vector);
        }
        for (k, &line) in order.iter().enumerate().rev() {
            let rest = vector[line as usize] - below.dot(k, &self.values, vector);
            vector[line as usize] = rest * self.reciprocal[line as usize];
        }
    }
}
