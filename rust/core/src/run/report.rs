//! What a run has to show: its progress, its decisions, and a start for a later run.

use parking_lot::Mutex;

use super::{Run, Verdict, WarmStart};
use crate::Result;
use crate::certificate::Policy;
use crate::master::Residuals;
use crate::schedule::Steps;

#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub passes: u64,
    pub solves: u64,
    pub objective: f64,
    pub incumbent: f64,
    pub bound: f64,
    pub gap: f64,
    pub primal_residual: f64,
    pub dual_residual: f64,
    /// The geometric mean over the shared variables.
    pub mu: f64,
    pub steps: Steps,
}

impl Run {
    /// Without a policy, the nearest thing: the averages where variables are shared, and each
    /// scenario's next answer elsewhere. Its objective is an estimate.
    pub fn consensus(&mut self) -> Result<Policy> {
        let (sharing, state) = (self.state.sharing.clone(), &self.state);
        let listed = sharing.listed();
        let x = Mutex::new(vec![0.0; sharing.scenarios() * listed]);
        let scenarios: Vec<usize> = (0..sharing.scenarios()).collect();
        self.team.each(
            &scenarios,
            |scenario, call, ticket| {
                state.read(scenario, scenario, call, ticket);
                call.wanted = listed;
            },
            |scenario, call, _| {
                call.require_solved()?;
                x.lock()[scenario * listed..][..listed].copy_from_slice(&call.answer.y);
                Ok(())
            },
        )?;
        Ok(self.with_averages(x.into_inner()))
    }

    pub fn averages(&self) -> Policy {
        self.with_averages(vec![f64::NAN; self.sharing().scenarios() * self.sharing().listed()])
    }

    fn with_averages(&self, mut x: Vec<f64>) -> Policy {
        let (sharing, Residuals { consensus, estimate, magnitude, .. }) =
            (self.sharing(), &self.residuals);
        sharing.each(|s, own, shared, _| {
            x[s * sharing.listed() + own - sharing.span(s).start] = consensus[shared]
        });
        Policy { x, costs: self.now.costs.clone(), objective: *estimate, magnitude: *magnitude }
    }

    pub fn verdict(&self) -> Option<Verdict> {
        self.verdict
    }

    pub fn policy(&self) -> Option<&Policy> {
        self.certifier.policy.as_ref().filter(|_| !self.state.ignores_costs())
    }

    /// What a later run needs to go on from here; None before the first pass has ended.
    pub fn warm_start(&self) -> Option<WarmStart> {
        let (x, u) = self.now.split(self.sharing());
        (self.passes > 0).then(|| WarmStart { x, u, weights: Some(self.now.weights.clone()) })
    }

    /// The share of the oracles' work that went to certificates.
    pub fn certificate_share(&self) -> f64 {
        self.certifier.work() / (self.certifier.work() + self.now.work).max(1.0)
    }

    pub fn progress(&self) -> Progress {
        let (weights, incumbent) = (&self.now.weights, self.certifier.incumbent());
        let mean =
            weights.iter().map(|weight| weight.ln()).sum::<f64>() / weights.len().max(1) as f64;
        let proved = !self.state.ignores_costs();
        Progress {
            passes: self.passes,
            solves: self.state.updates() + self.passes.min(1) * self.sharing().scenarios() as u64,
            objective: self.residuals.objective,
            incumbent: if proved { incumbent } else { f64::INFINITY },
            // A policy is feasible to a tolerance, and so may undercut the bound by a hair.
            bound: if proved { self.certifier.bound.min(incumbent) } else { f64::NEG_INFINITY },
            gap: if proved { self.certifier.gap() } else { f64::INFINITY },
            primal_residual: self.residuals.primal,
            dual_residual: self.residuals.dual,
            mu: self.settings.mu.unwrap_or((-mean).exp()),
            steps: self.steps,
        }
    }
}
