//! A run, pass by pass: the steps, the penalty, the certificates and the verdict.

mod first_pass;
mod judge;
mod report;
mod settings;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::judge::Verdict;
pub use self::report::Progress;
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
    /// The passes that were judged. See [`Steps::ends_round`].
    rounds: u64,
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
            rounds: 0,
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

    /// Takes one pass. Work may go on into the passes that are `left` after it.
    pub fn advance(&mut self, left: u64) -> Result<()> {
        let outcome = self.pass(left);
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

    /// Ends the worker threads.
    pub fn close(&mut self) {
        self.team.dismiss();
    }

    fn pass(&mut self, left: u64) -> Result<()> {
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
            self.steps = self.schedule.pass(&self.team, left)?;
        }
        self.passes += 1;
        self.measure();
        self.accuracy = self.settings.accuracy(Some(&self.residuals));
        if !self.steps.ends_round {
            return Ok(());
        }
        self.rounds += 1;
        if self.passes > 1 {
            self.schedule.observe(Some(self.residuals.fixed_point));
        } else {
            self.team.muster()?;
            self.schedule.begin(&self.team, left);
        }
        self.adapt();
        let (tol, pass) = (self.settings.tol, self.rounds);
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
        let (sharing, pass) = (&*self.state.sharing, self.rounds);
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
