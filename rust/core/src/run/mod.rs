//! A run, pass by pass: the steps, the penalty, the certificates and the verdict.

mod first_pass;
mod judge;
mod settings;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use self::judge::Verdict;
pub use self::settings::{Settings, WarmStart};

use self::judge::Judge;
use crate::certificate::{Certifier, Policy, View};
use crate::master::{Penalty, Poll, Residuals, Sampler, Snapshot, State, Team};
use crate::model::{Sharing, Tree};
use crate::oracle::Oracle;
use crate::schedule::{Schedule, Steps};
use crate::{Error, Result};

/// Any step below 2 converges. With a fixed μ it is the paper's 1.
const RELAXED_STEP: f64 = 1.6;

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

pub struct Run {
    // First, so that the workers end before what they use is dropped.
    team: Team,
    settings: Settings,
    state: Arc<State>,
    schedule: Box<dyn Schedule>,
    penalty: Option<Penalty>,
    certifier: Certifier,
    judge: Judge,
    /// A node vector.
    units: Vec<f64>,
    start: Option<WarmStart>,
    now: Snapshot,
    residuals: Residuals,
    accuracy: f64,
    passes: u64,
    steps: Steps,
    verdict: Option<Verdict>,
}

impl Run {
    pub fn new(
        tree: Arc<Tree>,
        widths: &[usize],
        oracle: Arc<dyn Oracle>,
        settings: Settings,
        poll: Poll,
    ) -> Result<Self> {
        // With a fixed μ the averages are the paper's, unless a probability is all but zero.
        let rare = if settings.mu.is_some() { 1e-6 } else { 0.05 };
        let sharing = Arc::new(Sharing::new(tree, widths, rare)?);
        let units = settings.node_units(&sharing)?;
        let sampler = Sampler::new(&settings.sampling, sharing.masses(), settings.seed)?;
        let state = Arc::new(State::new(sharing));
        let step = if settings.mu.is_some() { 1.0 } else { RELAXED_STEP };
        let mut run = Self {
            team: Team::new(oracle, poll)?,
            schedule: settings.method.schedule(state.clone(), sampler, step),
            penalty: None,
            certifier: Certifier::new(settings.tol, settings.cost_unit),
            judge: Judge::default(),
            start: None,
            now: Snapshot::default(),
            residuals: Residuals::default(),
            accuracy: settings.accuracy(None),
            passes: 0,
            steps: Steps::undelayed(1.0),
            verdict: None,
            units,
            state,
            settings,
        };
        let weights = run.settings.fixed_weights(&run.units);
        run.state.rewrite(|now| now.weights = weights);
        run.measure();
        Ok(run)
    }

    pub fn sharing(&self) -> &Sharing {
        &self.state.sharing
    }

    /// Work stops, with [`Error::Stopped`], this long from now. Also lifts an earlier stop.
    pub fn set_time_left(&mut self, seconds: f64) {
        let left = Duration::try_from_secs_f64(seconds.max(0.0)).ok();
        self.team.deadline = left.and_then(|left| Instant::now().checked_add(left));
        self.team.resume();
    }

    /// To be called before the first pass.
    pub fn start_from(&mut self, start: WarmStart) -> Result<()> {
        start.check(self.sharing())?;
        self.start = Some(start);
        Ok(())
    }

    /// Takes a bound and a policy that are known to hold for this very problem.
    pub fn offer(&mut self, bound: f64, policy: Option<Policy>) {
        self.certifier.bound = self.certifier.bound.max(bound);
        policy.into_iter().for_each(|policy| self.certifier.offer(policy));
        if self.passes > 0
            && self.verdict.is_none()
            && !self.state.ignores_costs()
            && self.certifier.is_closed()
        {
            self.verdict = Some(Verdict::Optimal);
        }
    }

    /// Takes one pass. No work goes on after the `last`.
    pub fn advance(&mut self, last: bool) -> Result<()> {
        let outcome = self.pass(last);
        self.absorb(outcome)
    }

    /// Tries for a policy now, whatever the budget.
    pub fn secure(&mut self) -> Result<()> {
        let (view, certifier, _) = self.parts();
        let outcome = certifier.secure(view);
        self.offer(f64::NEG_INFINITY, None);
        self.absorb(outcome)
    }

    /// Ends the steps, and tries once more for a policy and a bound.
    pub fn conclude(&mut self) -> Result<()> {
        self.team.set_background(None);
        if self.passes == 0 || self.verdict.is_some() || self.state.ignores_costs() {
            return Ok(());
        }
        self.measure();
        let (view, certifier, _) = self.parts();
        let outcome = certifier.insist(view);
        self.verdict = self.certifier.is_closed().then_some(Verdict::Optimal);
        self.absorb(outcome)
    }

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

    /// Ends the worker threads.
    pub fn close(&mut self) {
        self.team.dismiss();
    }

    fn pass(&mut self, last: bool) -> Result<()> {
        self.team.muster()?;
        let rough = self.settings.step_accuracy(self.accuracy, &self.residuals, self.passes);
        self.state.set_accuracy(rough);
        if self.passes == 0 {
            first_pass::take(
                &self.team,
                &self.state,
                &self.settings,
                &self.units,
                self.start.as_ref(),
            )?;
        } else {
            self.steps = self.schedule.pass(&self.team, last)?;
        }
        self.passes += 1;
        self.measure();
        self.accuracy = self.settings.accuracy(Some(&self.residuals));
        if self.passes > 1 {
            self.schedule.observe(Some(self.residuals.fixed_point));
        }
        self.adapt();
        let (tol, pass) = (self.settings.tol, self.passes);
        let (view, certifier, judge) = self.parts();
        self.verdict = judge.weigh(view, certifier, pass, tol)?;
        Ok(())
    }

    fn measure(&mut self) {
        self.state.snapshot(&mut self.now);
        self.residuals =
            Residuals::of(&self.state.sharing, &self.now, &self.units, self.settings.cost_unit);
    }

    fn adapt(&mut self) {
        let (sharing, pass) = (&*self.state.sharing, self.passes);
        if self.settings.mu.is_some() {
            if pass % 64 == 0 {
                self.state.refresh();
            }
            return;
        }
        let penalty = self.penalty.get_or_insert_with(|| Penalty::new(sharing, &self.now, pass));
        if penalty.is_due(pass) {
            self.state.rewrite(|now| {
                penalty.adapt(sharing, now, &self.residuals, pass, self.certifier.bound_lags)
            });
            self.schedule.observe(None);
        }
    }

    fn parts(&mut self) -> (View<'_>, &mut Certifier, &mut Judge) {
        let Self { team, state, now, residuals, .. } = self;
        let view = View {
            team,
            state,
            now,
            residuals,
            units: &self.units,
            cost_unit: self.settings.cost_unit,
            accuracy: self.accuracy,
        };
        (view, &mut self.certifier, &mut self.judge)
    }

    /// Turns what a single scenario has shown into the run's course.
    fn absorb(&mut self, outcome: Result<()>) -> Result<()> {
        match outcome {
            // Steps differ only in their objective, so this cannot be true after the first pass.
            Err(Error::Infeasible(scenario)) if self.passes > 0 => {
                return Err(Error::Solve(format!(
                    "the oracle solved scenario {scenario} before, and now calls it infeasible; look in it for numbers of very different sizes, or try another oracle"
                )));
            }
            Err(Error::Infeasible(scenario)) => {
                self.verdict = Some(Verdict::Infeasible(Some(scenario)))
            }
            Err(Error::Unbounded(scenario)) => {
                self.judge.suspect_unbounded(&self.state, Some(scenario))
            }
            other => return other,
        }
        self.team.resume();
        Ok(())
    }
}
