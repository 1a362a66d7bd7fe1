//! What a run has to show: its progress, its decisions, and a start for a later run.

use super::{Run, WarmStart};
use crate::hedging::master::Residuals;
use crate::hedging::schedule::Steps;
use crate::runtime::{Policy, Stats, Status};
use crate::{Error, Result};

/// What a run gives its user.
#[derive(Clone, Debug)]
pub struct Report {
    pub status: Status,
    /// The incumbent if `is_feasible`. Otherwise it holds the scenarios' averages, and its
    /// objective is an estimate.
    pub policy: Option<Policy>,
    pub is_feasible: bool,
    pub objective: f64,
    pub bound: f64,
    pub gap: f64,
    /// Whether the latest attempt at a full bound found one.
    pub found_bound: bool,
    /// A scenario that could not be solved.
    pub failed: Option<usize>,
}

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
    /// None while the run goes on.
    pub fn status(&self) -> Option<Status> {
        self.termination.status(self.bound())
    }

    /// A run that goes on is reported as interrupted, which is what a checkpoint of it holds.
    /// After [`finish`](Self::finish) this may take one more solve of each scenario.
    pub fn report(&mut self, is_finished: bool) -> Result<Report> {
        let Progress { incumbent, bound, gap, .. } = self.progress();
        let mut report = Report {
            status: self.status().unwrap_or(Status::Interrupted),
            policy: self.incumbent().cloned(),
            is_feasible: incumbent.is_finite(),
            objective: incumbent,
            bound,
            gap,
            found_bound: self.certifier.found_bound,
            failed: self.state.failed(),
        };
        let without_incumbent = |report, policy, objective, bound| Report {
            policy,
            is_feasible: false,
            objective,
            bound,
            gap: f64::INFINITY,
            ..report
        };
        const INFINITY: f64 = f64::INFINITY;
        match report.status {
            Status::Infeasible(_) => report = without_incumbent(report, None, INFINITY, INFINITY),
            Status::Unbounded(_) => report = without_incumbent(report, None, -INFINITY, -INFINITY),
            Status::Converged => {
                // An incumbent from early in the run may be feasible and yet far from the answer.
                let averages = self.averages()?;
                let value = averages.objective;
                let is_near = incumbent - value <= 0.5 * self.settings.tol * value.abs();
                if !is_near {
                    report = without_incumbent(report, Some(averages), value, bound.min(value));
                }
            }
            _ if report.policy.is_none() && is_finished && self.passes > 0 => {
                report.policy = Some(self.averages()?)
            }
            _ => {}
        }
        Ok(report)
    }

    /// The averages where variables are shared. Elsewhere each scenario's next answer, or NaN if
    /// that fails or there is no time left for it.
    fn averages(&self) -> Result<Policy> {
        let (sharing, listed) = (self.sharing(), self.sharing().listed());
        let scenarios: Vec<usize> = (0..sharing.scenarios()).collect();
        let rows = self.pool.map(
            &scenarios,
            |scenario, call| {
                self.state.read_new(scenario, call);
                call.wanted = listed;
            },
            |call, ()| {
                let is_solved = call.require_solved().is_ok();
                Ok(if is_solved { call.answer.y.clone() } else { vec![f64::NAN; listed] })
            },
        );
        let mut x = match rows {
            Err(Error::Stopped) => vec![f64::NAN; scenarios.len() * listed],
            rows => rows?.concat(),
        };
        let Residuals { consensus, estimate, magnitude, .. } = &self.residuals;
        sharing.each(|s, own, shared, _| {
            x[s * listed + own - sharing.span(s).start] = consensus[shared]
        });
        let costs = self.now.costs.clone();
        Ok(Policy { x, costs, objective: *estimate, magnitude: *magnitude, error: 0.0 })
    }

    pub fn stats(&self) -> &Stats {
        self.pool.stats()
    }

    /// A policy is feasible only to a tolerance, and so may cost slightly less than the bound.
    fn bound(&self) -> f64 {
        match self.state.ignores_costs() || self.certifier.is_contradictory() {
            true => f64::NEG_INFINITY,
            false => self.certifier.bound.min(self.certifier.upper_bound()),
        }
    }

    pub fn incumbent(&self) -> Option<&Policy> {
        self.certifier.incumbent.as_ref().filter(|_| !self.state.ignores_costs())
    }

    /// What a later run needs to go on from here; None before the first pass has ended.
    pub fn warm_start(&self) -> Option<WarmStart> {
        let (x, u) = self.now.split(self.sharing());
        (self.passes > 0).then(|| WarmStart { x, u, weights: Some(self.now.weights.clone()) })
    }

    /// The cuts that are kept, in one array.
    pub fn cuts(&self) -> Vec<f64> {
        self.certifier.cuts.export(self.sharing())
    }

    /// The share of the oracles' work that went to certificates.
    pub fn certificate_share(&self) -> f64 {
        self.certifier.work() / (self.certifier.work() + self.now.work).max(1.0)
    }

    pub fn progress(&self) -> Progress {
        let (weights, incumbent) = (&self.now.weights, self.certifier.upper_bound());
        let mean =
            weights.iter().map(|weight| weight.ln()).sum::<f64>() / weights.len().max(1) as f64;
        let proved = !self.state.ignores_costs();
        Progress {
            passes: self.passes,
            solves: self.state.updates() + self.passes.min(1) * self.sharing().scenarios() as u64,
            objective: self.residuals.objective,
            incumbent: if proved { incumbent } else { f64::INFINITY },
            bound: self.bound(),
            gap: if proved { self.certifier.gap() } else { f64::INFINITY },
            primal_residual: self.residuals.primal,
            dual_residual: self.residuals.dual,
            mu: self.settings.mu.unwrap_or((-mean).exp()),
            steps: self.steps,
        }
    }
}
