//! A run, advanced one pass at a time, and its status.

use std::sync::Arc;

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::cut::Cut;
use super::duals::DualPass;
use super::integer::BranchAndCut;
use super::lshaped::{LShaped, Pass};
use super::nested;
use super::node::Context;
use super::parameters::*;
use super::policy::Decision;
use super::recipe;
use super::record::Record;
use super::remote::Remote;
use super::subtrees::Subtrees;
use super::trials::{self, Trials};
use super::trust_region::TrustRegion;
use crate::error::require;
use crate::runtime::{ForkJoin, Stats, Status, deadline_in};
use crate::{Error, Result, Stop};

pub struct Settings {
    pub tol: f64,
    pub seed: u64,
    pub max_passes: u64,
    /// The objective is the graph's value times the scale, plus the constant.
    pub cost_scale: f64,
    pub constant: f64,
    /// The state that the root passes on first, if there are two stages.
    pub start: Vec<f64>,
    /// The size of the variables that is to be expected.
    pub size: f64,
    /// Whether that start is the optimum of a similar problem.
    pub is_warm: bool,
    /// Whether [`Run::duals`] will be called. That takes memory and time during the run.
    pub wants_duals: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub passes: u64,
    pub solves: u64,
    pub fallbacks: u64,
    pub objective: f64,
    pub incumbent: f64,
    pub magnitude: f64,
    pub error: f64,
    pub bound: f64,
    pub gap: f64,
}

pub struct Run {
    threads: ForkJoin,
    subtrees: Subtrees,
    remote: Option<Box<dyn Remote>>,
    two_stage: Option<LShaped>,
    branching: Option<BranchAndCut>,
    record: Record,
    pub stats: Stats,
    /// Why the run has stalled, if a solve failed. It keeps its policy and its bound.
    pub failure: Option<String>,
    /// The states to solve the nodes at before the first pass.
    trials: Vec<Trials>,
    rng: Pcg64Mcg,
    status: Option<Status>,
    passes: u64,
    max_passes: u64,
    idle_passes: u32,
    reach: f64,
    /// Until the caller has ruled one out, boxes stay small.
    may_have_ray: bool,
}

impl Run {
    pub fn new(
        mut subtrees: Subtrees,
        threads: ForkJoin,
        remote: Option<Box<dyn Remote>>,
        settings: Settings,
    ) -> Result<Self> {
        let Settings { tol, seed, max_passes, cost_scale, constant, start, size, .. } = settings;
        subtrees.wants_duals = settings.wants_duals;
        let stages = &subtrees.graph.stages;
        require!(
            start.len() == stages[0].program.outgoing.len(),
            "the start does not fit the root"
        );
        let (record, reach) = (Record::new(tol, cost_scale, constant), FIRST_REACH * size.max(1.0));
        Ok(Self {
            two_stage: (stages.len() == 2)
                .then(|| LShaped::new(&subtrees, TrustRegion::around(start, settings.is_warm))),
            branching: subtrees.graph.has_integers().then(|| BranchAndCut::new(&subtrees, &record)),
            record,
            rng: Pcg64Mcg::seed_from_u64(seed),
            stats: Stats::default(),
            failure: None,
            trials: Vec::new(),
            status: None,
            passes: 0,
            idle_passes: 0,
            may_have_ray: true,
            threads,
            subtrees,
            remote,
            max_passes,
            reach,
        })
    }

    pub fn set_time_left(&mut self, seconds: f64) {
        self.threads.deadline = deadline_in(seconds);
    }

    pub fn offer_bound(&mut self, bound: f64) {
        let record = &mut self.record;
        record.raise_bound((bound - record.constant) / record.cost_scale);
    }

    /// Of a policy that the caller holds.
    pub fn offer_value(&mut self, value: f64, magnitude: f64) {
        let (scale, record) = (self.record.cost_scale, &mut self.record);
        if (value - record.constant) / scale < record.value {
            (record.value, record.magnitude) =
                ((value - record.constant) / scale, magnitude / scale);
            record.policy = None;
        }
    }

    /// None while the run goes on. `Unbounded` is only a suspicion, which the caller must settle.
    pub fn status(&self) -> Option<Status> {
        match self.status {
            _ if self.record.bound == f64::INFINITY => Some(Status::Infeasible(None)),
            _ if self.record.gap() <= self.record.tol => Some(Status::Optimal),
            status => status,
        }
    }

    /// Goes on after `Unbounded`, since the problem has no ray.
    pub fn rule_out_ray(&mut self) {
        (self.status, self.may_have_ray) = (None, false);
    }

    pub fn interrupt(&mut self) {
        self.status.get_or_insert(Status::Interrupted);
    }

    /// Returns whether it has made a whole pass.
    pub fn advance(&mut self) -> Result<bool> {
        if self.passes >= self.max_passes {
            self.status.get_or_insert(Status::PassLimit);
        } else if self.threads.is_late() {
            self.status.get_or_insert(Status::TimeLimit);
        }
        if self.status().is_some() {
            return Ok(false);
        }
        let before = self.achieved();
        let largest = if self.may_have_ray { SUSPECT_REACH * self.reach } else { LAST_REACH };
        let (reach, trials) = ((self.reach, largest), std::mem::take(&mut self.trials));
        let Self { threads, subtrees, remote, two_stage, branching, record, rng, stats, .. } = self;
        let cx = context(subtrees, &threads.stop, record, reach);
        let (subtrees, remote, deadline) = (&*subtrees, remote.as_deref(), threads.deadline);
        let mut pass = Pass { subtrees, cx, remote, record, stats, rng, deadline };
        let outcome = threads.run(|| {
            trials::replay(subtrees, cx, &trials)?;
            match (branching, two_stage) {
                (Some(method), two_stage) => method.pass(&mut pass, two_stage.as_mut()),
                (None, Some(method)) => method.pass(&mut pass),
                (None, None) => nested::pass(subtrees, cx, remote, pass.record, pass.rng),
            }
        });
        if let Err(error) = outcome {
            self.status = Some(match error {
                Error::Stopped if threads.is_late() => Status::TimeLimit,
                Error::Stopped => Status::Interrupted,
                Error::Solve(cause) => {
                    self.failure = Some(cause);
                    Status::Stalled
                }
                other => return Err(other),
            });
            return Ok(false);
        }
        self.passes += 1;
        self.idle_passes = if self.achieved() == before { self.idle_passes + 1 } else { 0 };
        let is_far = self.two_stage.as_ref().is_some_and(|method| method.radius() > largest);
        let is_idle = self.idle_passes >= PATIENCE;
        let is_open = self.record.bound == f64::NEG_INFINITY;
        if is_open && self.may_have_ray && (is_far || is_idle || self.subtrees.counts().blocked > 0)
        {
            self.status = Some(Status::Unbounded(None));
        } else if is_idle || is_open && is_far {
            self.status = Some(Status::Stalled);
        }
        Ok(true)
    }

    /// It changes with every pass that gets anywhere.
    fn achieved(&self) -> (u64, f64, f64) {
        let steps = self.branching.as_ref().map_or(0, BranchAndCut::steps);
        (self.subtrees.progress() + steps, self.record.value, self.record.bound)
    }

    pub fn progress(&self) -> Progress {
        let (record, counts) = (&self.record, self.subtrees.counts());
        Progress {
            passes: self.passes,
            solves: counts.solves + self.branching.as_ref().map_or(0, BranchAndCut::steps),
            fallbacks: counts.fallbacks,
            objective: record.unscaled(record.estimate),
            incumbent: record.unscaled(record.value),
            magnitude: record.magnitude * record.cost_scale,
            error: record.policy.as_ref().map_or(0.0, |policy| policy.error) * record.cost_scale,
            bound: record.unscaled(record.proved()),
            gap: record.gap(),
        }
    }

    /// None if there is none, or the best is one that was offered.
    pub fn policy(&self) -> Option<Arc<Decision>> {
        self.record.policy.clone()
    }

    /// The nodes' most useful optimality cuts: for each node their number, and then the cuts.
    pub fn cuts(&self) -> Vec<f64> {
        let (stages, mut numbers) = (&self.subtrees.graph.stages, Vec::new());
        for (index, stage) in stages.iter().enumerate().skip(1) {
            let most = EXPORTED_NUMBERS
                / (stages.len() * stage.members.len() * (stage.program.incoming + 1));
            for node in 0..stage.members.len() {
                let store = self.subtrees.store(index, node).read();
                numbers.push(store.len().min(most) as f64);
                numbers.extend(store.by_use().take(most).flat_map(|place| store.cut(place)));
            }
        }
        numbers
    }

    /// Takes what [`cuts`](Self::cuts) gave for the same graph.
    pub fn offer_cuts(&mut self, mut numbers: &[f64]) -> Result<()> {
        let misfit = || Error::Model("the stored cuts do not fit this problem".into());
        for (index, stage) in self.subtrees.graph.stages.iter().enumerate().skip(1) {
            let width = stage.program.incoming + 1;
            for node in 0..stage.members.len() {
                let count = *numbers.split_off_first().ok_or_else(misfit)? as usize;
                for cut in numbers
                    .split_off(..count.saturating_mul(width))
                    .ok_or_else(misfit)?
                    .rchunks(width)
                {
                    self.subtrees.adopt(index, node, Cut::new(cut[0], cut[1..].to_vec()), false);
                }
            }
        }
        Ok(())
    }

    /// Cuts in a form that [`offer_recipes`](Self::offer_recipes) can move to other data. It may be
    /// empty.
    pub fn recipes(&self) -> Vec<f64> {
        recipe::export(&self.subtrees)
    }

    /// The caller must know that the graphs differ in nothing but their rows' sides.
    pub fn offer_recipes(&mut self, numbers: &[f64]) -> Result<()> {
        recipe::import(&self.subtrees, numbers)
    }

    /// The state that the policy's root passes on.
    pub fn first_state(&self) -> Option<Vec<f64>> {
        Some(self.subtrees.graph.stages[0].program.state_of(&self.record.policy.as_ref()?.x))
    }

    /// For a warm start on other data. With two stages there are none, and the first state serves.
    pub fn trials(&self) -> Vec<Trials> {
        if self.two_stage.is_some() { Vec::new() } else { trials::collect(&self.subtrees) }
    }

    /// Takes what [`trials`](Self::trials) gave for a graph with states of the same sizes.
    pub fn offer_trials(&mut self, trials: Vec<Trials>) -> Result<()> {
        trials::check(&self.subtrees, &trials)?;
        self.trials = trials;
        Ok(())
    }

    /// The rows' duals in a tree like the policy's, and the bound that they prove.
    pub fn duals(&self) -> Result<(Decision, f64)> {
        let Self { subtrees, threads, record, .. } = self;
        let is_ready = subtrees.wants_duals && self.remote.is_none() && self.branching.is_none();
        let Some(policy) = record.policy.as_ref().filter(|_| is_ready) else {
            return Err(Error::Solve("the run has left nothing to read duals from".into()));
        };
        let root = self.two_stage.as_ref().map(|method| method.master.model.clone());
        let root = root.unwrap_or_else(|| subtrees.model(0, 0));
        let cx = context(subtrees, &threads.stop, record, (self.reach, LAST_REACH));
        let duals = threads.run(|| DualPass { subtrees, cx }.run(policy, root))?;
        let bound = record.unscaled(duals.value);
        Ok((duals, bound))
    }

    /// Waits for the workers' end.
    pub fn close(&mut self) {
        self.threads.shut_down();
    }
}

fn context<'a>(
    subtrees: &'a Subtrees,
    stop: &'a Stop,
    record: &Record,
    reach: (f64, f64),
) -> Context<'a> {
    Context {
        graph: &subtrees.graph,
        backup: subtrees.backup.as_deref(),
        mip_solver: subtrees.mip_solver.as_deref(),
        integer: None,
        keeps_recipes: recipe::are_worthwhile(&subtrees.graph),
        accuracy: (ACCURACY_SHARE * record.tol).clamp(TIGHTEST, LOOSEST),
        // A node loses one slack in its children's stores, and one in its own model.
        slack: SLACK_SHARE * record.allowed() / (2 * subtrees.graph.stages.len()) as f64,
        stop,
        reach,
    }
}
