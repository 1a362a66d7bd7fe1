//! A run: passes, and between them checks of what may be claimed.

mod check;
mod value;

use std::sync::Arc;

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::cuts::Cause;
use super::exchange::{self, News, Told};
use super::graph::Graph;
use super::hull::Point;
use super::node::Context;
use super::parameters::CHECK_GROWTH;
use super::pool::Pools;
use super::proof::{Effort, Proof};
use super::training::{Record, Training};
use super::valuation::Estimate;
use super::worker::{Event, Trial};
use crate::Result;

#[derive(Clone, Copy)]
pub struct Settings {
    pub tol: f64,
    /// Whether the user has asked for that tolerance, so that slow progress is no reason to end.
    pub insists: bool,
    pub seed: u64,
    pub threads: usize,
    /// What a scaled cost of 1 stands for.
    pub cost_unit: f64,
    pub role: Role,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Alone,
    /// On a cluster the driver makes the checks and one pass after each, and the workers the rest.
    Driver,
    Worker,
}

pub enum Ending {
    /// The policy's exact value, or a proved bound on it, is within the tolerance of the bound.
    Proved,
    /// So is the far end of its interval.
    Shown,
    /// The bound has all but stopped rising.
    Settled,
    /// No cut helps, or with integers hardly any, and yet the gap is not closed.
    Stalled,
    /// From the first stage to the one whose own constraints are the cause.
    Infeasible(Vec<Cause>),
    /// At this node.
    Unbounded(usize),
}

pub struct Run {
    training: Training,
    settings: Settings,
    /// For the paths that value the policy, which no pass shares.
    rng: Pcg64Mcg,
    /// The training's work at the next check, and at the latest walk of the tree.
    next_check: f64,
    last_walk: f64,
    /// And at the latest walk that counted on paths to meet.
    last_try: f64,
    /// The work of a walk, as guessed or as last measured.
    walk_work: f64,
    /// The cuts that had been made by the latest valuation that found fault with them.
    cuts_before: Option<u64>,
    /// The latest valuation, and whether the cuts are still those that it valued.
    estimate: Option<Estimate>,
    is_current: bool,
    /// The best so far. It holds whatever becomes of the cuts.
    pub proof: Option<Proof>,
    effort: Effort,
    pub proof_seconds: f64,
    pub valuation_solves: u64,
    pub ending: Option<Ending>,
    told: Told,
    /// Whether a driver has nothing to do until the next check.
    pub is_waiting: bool,
}

impl Run {
    /// In a cycle each future must have a cut already.
    pub fn new(graph: Arc<Graph>, mut pools: Pools, settings: Settings) -> Self {
        pools.unsent = (settings.role != Role::Alone).then(Default::default);
        Self {
            walk_work: graph.tree_size(value::solve_work),
            training: Training::new(graph, pools, settings.threads, settings.seed),
            rng: Pcg64Mcg::seed_from_u64(!settings.seed),
            settings,
            next_check: 0.0,
            last_walk: 0.0,
            last_try: 0.0,
            cuts_before: None,
            estimate: None,
            is_current: false,
            proof: None,
            effort: Effort::default(),
            proof_seconds: 0.0,
            valuation_solves: 0,
            ending: None,
            told: Told::default(),
            is_waiting: false,
        }
    }

    /// For a run that starts with the cuts of an earlier one, and with any proof's points.
    pub fn resume(&mut self, anchors: Vec<Vec<f64>>, points: Vec<Vec<Point>>) -> Result<()> {
        let value = points.first().and_then(|root| root.first()).map(|point| point.value);
        self.proof = value.map(|value| Proof { value, points });
        self.training.graph.check_states(&anchors)?;
        self.training.workers[0].arrivals = anchors;
        self.training.set_level(usize::MAX);
        Ok(())
    }

    /// The first pass makes cuts at these states of each future, such as an earlier policy's.
    pub fn begin_at(&mut self, states: &[Vec<Vec<f64>>]) {
        let graph = self.training.graph.clone();
        let trials = graph.backwards.iter().rev().skip(1).flat_map(|&future| {
            let own = states.get(future).into_iter().flatten();
            let own = own.filter(|state| state.len() == graph.states());
            own.map(move |state| Trial { future, state: state.clone() })
        });
        let trials = trials.filter(|trial| !graph.futures[trial.future].edges.is_empty());
        self.training.revisit(trials.collect());
        self.training.set_level(usize::MAX);
    }

    pub fn pools(&self) -> &Pools {
        &self.training.pools
    }

    pub fn anchors(&self) -> &[Vec<f64>] {
        &self.training.workers[0].arrivals
    }

    pub fn records(&self) -> &[Record] {
        &self.training.log.records
    }

    pub fn bound(&self) -> f64 {
        self.training.bound()
    }

    /// Over the later half of the passes, as a share of the bound; and the number of those.
    pub fn gain(&self) -> (f64, usize) {
        (self.training.log.gain(), self.training.log.passes() / 2)
    }

    /// The passes' solves, pivots of the dense method, and fallbacks.
    pub fn counts(&self) -> [u64; 3] {
        let spaces = self.training.workers.iter().map(|worker| &worker.space);
        spaces.fold([self.training.log.solves, 0, 0], |[solves, pivots, fallbacks], own| {
            [solves + own.solves, pivots + own.scratch.pivots, fallbacks + own.fallbacks]
        })
    }

    /// Makes passes, until there are at most so many in all, or else checks whether to end.
    pub fn advance(&mut self, passes: usize, cx: Context) -> Result<()> {
        let (log, role) = (&self.training.log, self.settings.role);
        let has_checks = role != Role::Worker && !self.training.is_coarse();
        if has_checks && log.work > self.next_check && log.passes() > 0 {
            (self.next_check, self.is_waiting) = (CHECK_GROWTH * log.work, false);
            return self.check(cx);
        }
        if self.is_waiting {
            return Ok(());
        }
        (self.is_current, self.is_waiting) = (false, role == Role::Driver);
        let passes = if self.is_waiting { passes.min(log.records.len() + 1) } else { passes };
        let work = if has_checks { self.next_check } else { f64::INFINITY };
        let outcome = self.training.advance(passes, work, cx);
        self.ending = match self.training.log.event.take() {
            Some(Event::Infeasible(cause)) => Some(Ending::Infeasible(self.chain(cause))),
            Some(Event::Unbounded(node)) => Some(Ending::Unbounded(node)),
            _ => return outcome,
        };
        Ok(())
    }

    pub fn news(&mut self) -> News {
        self.told.news(&self.training)
    }

    /// A driver also counts the passes, up to so many in all.
    pub fn hear(&mut self, news: &News, passes: usize) -> Result<()> {
        self.is_current &= news.cuts.is_empty();
        exchange::take_cuts(&mut self.training, &news.cuts)?;
        if self.settings.role == Role::Driver {
            exchange::take_passes(&mut self.training, news, passes);
        }
        Ok(())
    }

    fn chain(&self, first: Cause) -> Vec<Cause> {
        let (graph, mut chain) = (&self.training.graph, vec![first]);
        while let Some(last) = chain.last()
            && chain.len() <= graph.stages.len()
            && let Some(&id) = last.later.first()
            && let Some(next) = self.pools().cause(graph.future_of[last.node], id)
        {
            chain.push(next);
        }
        chain
    }
}
