//! A run, advanced one pass at a time, and its status.

use std::sync::Arc;

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::best::Best;
use super::duals::DualPass;
use super::integer::BranchAndCut;
use super::nested;
use super::node::{Context, Decision};
use super::numbers::Reader;
use super::parameters::*;
use super::pass::Pass;
use super::start::{Trials, cuts, moved, trials};
use super::two_stage::{LShaped, TrustRegion};
use super::walk::{Nodes, Remote, Walk};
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
    nodes: Nodes,
    remote: Option<Box<dyn Remote>>,
    two_stage: Option<LShaped>,
    branching: Option<BranchAndCut>,
    best: Best,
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
    box_size: f64,
    /// Until the caller has ruled one out, boxes stay small.
    may_have_ray: bool,
}

impl Run {
    pub fn new(
        mut nodes: Nodes,
        threads: ForkJoin,
        remote: Option<Box<dyn Remote>>,
        settings: Settings,
    ) -> Result<Self> {
        let Settings { tol, seed, max_passes, cost_scale, constant, start, size, .. } = settings;
        nodes.stores.iter_mut().for_each(|stores| stores.keeps_slopes = settings.wants_duals);
        let stages = &nodes.graph.stages;
        require!(
            start.len() == stages[0].program.outgoing.len(),
            "the start does not fit the root"
        );
        let (best, box_size) = (Best::new(tol, cost_scale, constant), FIRST_BOX * size.max(1.0));
        Ok(Self {
            two_stage: (stages.len() == 2)
                .then(|| LShaped::new(&nodes.graph, TrustRegion::around(start, settings.is_warm))),
            branching: nodes.graph.has_integers().then(|| BranchAndCut::new(&nodes.graph, &best)),
            best,
            rng: Pcg64Mcg::seed_from_u64(seed),
            stats: Stats::default(),
            failure: None,
            trials: Vec::new(),
            status: None,
            passes: 0,
            idle_passes: 0,
            may_have_ray: true,
            threads,
            nodes,
            remote,
            max_passes,
            box_size,
        })
    }

    pub fn set_time_left(&mut self, seconds: f64) {
        self.threads.deadline = deadline_in(seconds);
    }

    /// A finite one rules out a ray.
    pub fn offer_bound(&mut self, bound: f64) {
        self.may_have_ray &= !bound.is_finite();
        let best = &mut self.best;
        best.raise_bound((bound - best.constant) / best.cost_scale);
    }

    /// Of a policy that the caller holds.
    pub fn offer_value(&mut self, value: f64, magnitude: f64) {
        let (scale, best) = (self.best.cost_scale, &mut self.best);
        if (value - best.constant) / scale < best.value {
            (best.value, best.magnitude) = ((value - best.constant) / scale, magnitude / scale);
            best.policy = None;
        }
    }

    /// None while the run goes on. `Unbounded` is only a suspicion, which the caller must settle.
    pub fn status(&self) -> Option<Status> {
        match self.status {
            _ if self.best.bound == f64::INFINITY => Some(Status::Infeasible(None)),
            _ if self.best.gap() <= self.best.tol => Some(Status::Optimal),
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
        let largest = if self.may_have_ray { SUSPECT_BOX * self.box_size } else { LARGEST_BOX };
        let (box_size, trials) = ((self.box_size, largest), std::mem::take(&mut self.trials));
        let Self { threads, nodes, remote, two_stage, branching, best, rng, stats, .. } = self;
        let cx = context(nodes, &threads.stop, best, box_size);
        let walk = Walk { nodes, cx, remote: remote.as_deref() };
        let mut pass = Pass { walk, best, stats, rng, deadline: threads.deadline };
        let outcome = threads.run(|| {
            trials::replay(walk, &trials)?;
            match (branching, two_stage) {
                (Some(method), two_stage) => method.pass(&mut pass, two_stage.as_mut()),
                (None, Some(method)) => method.pass(&mut pass),
                (None, None) => nested::pass(&mut pass),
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
        let is_open = self.best.bound == f64::NEG_INFINITY;
        if is_open
            && self.may_have_ray
            && (is_far || is_idle || self.nodes.workspaces.counts().blocked > 0)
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
        (self.nodes.progress() + steps, self.best.value, self.best.bound)
    }

    pub fn progress(&self) -> Progress {
        let (best, counts) = (&self.best, self.nodes.workspaces.counts());
        Progress {
            passes: self.passes,
            solves: counts.solves + self.branching.as_ref().map_or(0, BranchAndCut::steps),
            fallbacks: counts.fallbacks,
            objective: best.unscaled(best.estimate),
            incumbent: best.unscaled(best.value),
            magnitude: best.magnitude * best.cost_scale,
            error: best.policy.as_ref().map_or(0.0, |policy| policy.error) * best.cost_scale,
            bound: best.unscaled(best.proved()),
            gap: best.gap(),
        }
    }

    /// None if there is none, or the best is one that was offered.
    pub fn policy(&self) -> Option<Arc<Decision>> {
        self.best.policy.clone()
    }

    pub fn cuts(&self) -> Vec<f64> {
        cuts::export(&self.nodes)
    }

    /// Takes what [`cuts`](Self::cuts) gave for the same graph.
    pub fn offer_cuts(&mut self, numbers: &[f64]) -> Result<()> {
        cuts::import(&self.nodes, Reader(numbers)).ok_or_else(misfit)
    }

    /// Cuts with their duals, for [`move_cuts`](Self::move_cuts). There may be none.
    pub fn movable_cuts(&self) -> Vec<f64> {
        moved::export(&self.nodes)
    }

    /// The caller must know that the graphs differ in nothing but their rows' sides.
    pub fn move_cuts(&mut self, numbers: &[f64]) -> Result<()> {
        moved::import(&self.nodes, Reader(numbers)).ok_or_else(misfit)
    }

    /// The state that the policy's root passes on.
    pub fn first_state(&self) -> Option<Vec<f64>> {
        Some(self.nodes.graph.stages[0].program.state_of(&self.best.policy.as_ref()?.x))
    }

    /// For a warm start on other data. With two stages there are none, and the first state serves.
    pub fn trials(&self) -> Vec<Trials> {
        if self.two_stage.is_some() { Vec::new() } else { trials::collect(&self.nodes) }
    }

    /// Takes what [`trials`](Self::trials) gave for a graph with states of the same sizes.
    pub fn offer_trials(&mut self, trials: Vec<Trials>) -> Result<()> {
        trials::check(&self.nodes, &trials)?;
        self.trials = trials;
        Ok(())
    }

    /// The rows' duals in a tree like the policy's, and the bound that they prove.
    pub fn duals(&self) -> Result<(Decision, f64)> {
        let Self { nodes, threads, best, .. } = self;
        let is_ready =
            nodes.stores[0].keeps_slopes && self.remote.is_none() && self.branching.is_none();
        let Some(policy) = best.policy.as_ref().filter(|_| is_ready) else {
            return Err(Error::Solve("the run has left nothing to read duals from".into()));
        };
        let root = self.two_stage.as_ref().map(|method| method.master.model.clone());
        let root = root.unwrap_or_else(|| nodes.model(nodes.graph.root()).clone());
        let cx = context(nodes, &threads.stop, best, (self.box_size, LARGEST_BOX));
        let duals = threads.run(|| DualPass { nodes, cx }.run(policy, root))?;
        let bound = best.unscaled(duals.value);
        Ok((duals, bound))
    }

    /// Waits for the workers' end.
    pub fn close(&mut self) {
        self.threads.shut_down();
    }
}

fn misfit() -> Error {
    Error::Model("the stored cuts do not fit this problem".into())
}

fn context<'a>(nodes: &'a Nodes, stop: &'a Stop, best: &Best, box_size: (f64, f64)) -> Context<'a> {
    let accuracy = (ACCURACY_SHARE * best.tol).clamp(TIGHTEST, LOOSEST);
    // A node loses one slack in its children's stores, and one in its own model.
    let slack = SLACK_SHARE * best.allowed() / (2 * nodes.graph.stages.len()) as f64;
    let keeps_duals = moved::are_worthwhile(&nodes.graph);
    Context { keeps_duals, ..nodes.context(stop, accuracy, slack, box_size) }
}
