//! The method on a whole extensive form, one iteration at a time. The caller checks the answers.

use super::method::{Method, Workspace};
use super::parameters::*;
use super::{Form, Layout, Point, Residuals};
use crate::linalg::multifrontal::Limits;
use crate::lp::Outcome;
use crate::model::scaling::ScaleFactors;
use crate::{Result, Stop};

pub struct Run {
    form: Form,
    /// Those that were applied to it here.
    factors: Option<ScaleFactors>,
    pub layout: Layout,
    largest: (f64, f64),
    workspace: Workspace,
    /// Of the present point, once there is one.
    found: Option<Residuals>,
    /// The latest iteration in which the gap or a residual fell, and what they have fallen to.
    progress: (usize, [f64; 3]),
    iterations: usize,
}

impl Run {
    /// Analyses the form, and so learns the work of an iteration and the memory.
    pub fn new(mut form: Form, limits: Limits, stop: &Stop) -> Result<Self> {
        form.check()?;
        if !form.importance.is_empty() {
            form.weigh_rows();
        }
        let factors = (!form.cones.is_empty()).then(|| form.balance_cones());
        let layout = Layout::new(form.structure(), limits, stop)?;
        let most =
            |v: &[f64]| v.iter().filter(|v| v.is_finite()).fold(1.0, |most, v| v.abs().max(most));
        let largest = (most(&form.lower).max(most(&form.upper)), most(&form.cost));
        let (mut workspace, progress) = (Workspace::default(), (0, [f64::INFINITY; 3]));
        workspace.regularisation = FORM_REGULARISATION;
        Ok(Self { form, factors, layout, largest, workspace, found: None, progress, iterations: 0 })
    }

    /// The relative gap that a check of the present point is likely to find.
    pub fn gap(&self) -> f64 {
        self.found.map_or(f64::INFINITY, |found| {
            let unchecked = found.unchecked * found.largest[0].max(self.largest.0);
            (found.duality_gap() + unchecked) / self.size(&found)
        })
    }

    fn size(&self, found: &Residuals) -> f64 {
        (found.objective + self.form.constant).abs().max(LEAST_OBJECTIVE * (found.magnitude + 1.0))
    }

    /// Takes one iteration towards this relative gap, and this share of the residuals that a proof
    /// allows. Returns `Solved` once the point is so exact; more iterations can follow. The other
    /// outcomes are indications. After an error, the point is as it was.
    pub fn advance(&mut self, gap: f64, share: f64, stop: &Stop) -> Result<Option<Outcome>> {
        let floor = self.found.map_or(0.0, |found| LEAST_AIM * gap.min(1.0) * self.size(&found));
        let program = &self.form.program(self.largest);
        let mut method = Method { program, layout: &self.layout, own: &mut self.workspace, stop };
        if let Some(found) = &self.found {
            if method.step(found, floor)?.is_none() {
                return Ok(Some(Outcome::Failed));
            }
        } else if method.load(&Point::default()) {
            method.start_cold()?;
        } else {
            return Ok(Some(Outcome::Infeasible));
        }
        let found = method.measure();
        let has_settled = self.found.is_some_and(|before| found.primal > before.primal / 2.0);
        (self.found, self.iterations) = (Some(found), self.iterations + 1);
        let allowed = [0.0, share * FEASIBILITY, share * DUAL_FEASIBILITY];
        let now = [found.complementarity, found.primal.max(allowed[1]), found.dual.max(allowed[2])];
        for (least, now) in self.progress.1.iter_mut().zip(now) {
            if now < PROGRESS * *least {
                (*least, self.progress.0) = (now, self.iterations);
            }
        }
        let is_feasible = found.primal <= allowed[1] / if has_settled { VALUE_FLOOR } else { 1.0 };
        if self.gap() <= gap && is_feasible && found.dual <= allowed[2] {
            return Ok(Some(Outcome::Solved));
        }
        let is_stuck =
            self.iterations > self.progress.0 + PATIENCE || self.iterations >= MAX_FORM_ITERATIONS;
        Ok(program.divergence(&found).or(is_stuck.then_some(Outcome::Failed)))
    }

    /// The columns, and the rows' prices, which are positive at an upper bound. None at first.
    pub fn point(&self) -> Option<(Vec<f64>, Vec<f64>)> {
        let [mut x, mut prices] =
            self.found.map(|_| self.workspace.point().map(<[f64]>::to_vec))?;
        if let Some(factors) = &self.factors {
            self.form.restore(factors, &mut x, &mut prices);
        }
        Some((x, prices))
    }
}
