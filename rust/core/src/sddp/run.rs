//! A run: when to value the policy, and what may then be claimed.

use std::sync::Arc;

use rand::{RngCore, SeedableRng};
use rand_pcg::Pcg64Mcg;
use rayon::prelude::*;

use super::cuts::Cause;
use super::exchange::{self, News, Told};
use super::graph::{Graph, ROOT};
use super::node::Context;
use super::parameters::*;
use super::policy::Policy;
use super::pool::Pools;
use super::stage::Stage;
use super::training::{Record, Training};
use super::valuation::{self, Estimate, Valued};
use super::worker::{Event, Trial};
use crate::runtime::{objective_noise, relative_gap};
use crate::{Error, Result};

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
    /// The policy's exact value is within the tolerance of the bound.
    Proved,
    /// So is the far end of its interval.
    Shown,
    /// The bound has all but stopped rising.
    Settled,
    /// The policy is known to be farther from the bound, and no cut helps.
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
    /// The work of a walk, as guessed or as last measured.
    walk_work: f64,
    /// The cuts that had been made by the latest valuation that found fault with them.
    cuts_before: Option<u64>,
    /// The latest valuation, and whether the cuts are still those that it valued.
    pub estimate: Option<Estimate>,
    pub is_current: bool,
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
            walk_work: graph.tree_size(solve_work),
            training: Training::new(graph, pools, settings.threads, settings.seed),
            rng: Pcg64Mcg::seed_from_u64(!settings.seed),
            settings,
            next_check: 0.0,
            last_walk: 0.0,
            cuts_before: None,
            estimate: None,
            is_current: false,
            valuation_solves: 0,
            ending: None,
            told: Told::default(),
            is_waiting: false,
        }
    }

    /// For a run that starts with the cuts of an earlier one.
    pub fn resume(&mut self, anchors: Vec<Vec<f64>>) -> Result<()> {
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

    /// From the bound to the far end of the latest estimate's interval.
    pub fn gap(&self) -> f64 {
        self.estimate.map_or(f64::INFINITY, |own| self.gap_within(own.error, own))
    }

    /// A value below the bound is just as far off: the sample, or the solves, must be in error.
    fn gap_within(&self, error: f64, estimate: Estimate) -> f64 {
        let (Settings { tol, cost_unit, .. }, bound) = (self.settings, self.bound());
        let zero = objective_noise(estimate.magnitude * cost_unit, cost_unit, tol) / cost_unit;
        relative_gap(bound + ((estimate.objective - bound).abs() + error), bound, zero)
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

    /// Values the policy of a run that a limit has ended. That may yet prove it optimal.
    pub fn conclude(&mut self, cx: Context) -> Result<()> {
        let budget = SMALL_WORK.max(LIMIT_SHARE * self.training.log.work);
        let is_exact = self.is_current && self.estimate.is_some_and(|own| own.paths == 0);
        if is_exact || !self.bound().is_finite() {
            return Ok(());
        }
        // The time may run out during a long walk, which then leaves nothing.
        if self.training.graph.measure.is_neutral() && self.walk_work > SMALL_WORK {
            self.sample(budget, cx)?;
        }
        if self.walk_work <= LIMIT_WALK * budget {
            self.walk(cx)?;
        }
        Ok(())
    }

    fn check(&mut self, cx: Context) -> Result<()> {
        let (Settings { tol, insists, .. }, log) = (self.settings, &self.training.log);
        let (is_neutral, work) = (self.training.graph.measure.is_neutral(), log.work);
        let least = match insists {
            true if is_neutral => STANDSTILL * tol,
            true => tol,
            false => (SLOW_PASS * log.passes() as f64).min(SLOW_WORK * work) / 2.0,
        };
        let is_settled = log.passes() >= MIN_PASSES && log.gain() <= least;
        let is_cheap = work < PATIENCE.0 && log.passes() < PATIENCE.1;
        // A bound that is still rising speaks of paths that a sample may miss.
        let is_steady = log.gain() <= STEADY * tol;
        let is_idle = self.cuts_before == Some(self.cuts_made());
        if !self.bound().is_finite() {
            return Ok(());
        }
        if self.walk_work <= WALK_WORK {
            if is_settled || self.walk_work <= (work - self.last_walk).max(0.05 * SMALL_WORK) {
                let trials = self.walk(cx)?;
                self.last_walk = work;
                if is_settled && !insists && work > PROOF_WORK && self.gap().is_finite() {
                    self.ending.get_or_insert(Ending::Settled);
                }
                self.go_on(trials, is_idle);
                // Walks alone converge in finitely many, whatever the draws miss.
                self.next_check = if is_settled { work } else { self.next_check };
            }
            return Ok(());
        }
        if work < EVIDENCE_WORK && log.passes() < PATIENCE.1 {
            return Ok(());
        }
        if !is_neutral {
            self.ending = is_settled.then_some(Ending::Settled);
            return Ok(());
        }
        if !is_settled {
            let glance = GLANCE_SHARE * work;
            if glance < MIN_PATHS.0 as f64 * self.path_work().0 {
                return Ok(());
            }
            let trials = self.sample(glance, cx)?;
            if !(is_steady && self.estimate.is_some_and(|own| self.gap_within(0.0, own) <= tol)) {
                self.training.revisit(trials);
                return Ok(());
            }
        }
        let trials = self.sample(EVIDENCE_WORK.max(FINAL_SHARE * work), cx)?;
        let Some(own) = self.estimate else { return Ok(()) };
        let is_far = own.objective - own.error - self.bound() > tol * self.bound().abs();
        let persists = if is_far { insists || is_cheap } else { is_cheap && !is_idle };
        if self.gap() <= tol {
            self.ending = Some(Ending::Shown);
        } else if is_settled && own.objective.is_finite() && !persists {
            self.ending = Some(Ending::Settled);
        } else {
            self.go_on(trials, is_idle && is_settled);
        }
        Ok(())
    }

    /// After a valuation that left a gap.
    fn go_on(&mut self, trials: Vec<Trial>, is_idle: bool) {
        if self.ending.is_none() && is_idle {
            self.ending = Some(Ending::Stalled);
        }
        self.cuts_before = Some(self.cuts_made());
        self.training.revisit(trials);
    }

    fn cuts_made(&self) -> u64 {
        self.training.workers.iter().map(|worker| worker.cuts_added).sum()
    }

    fn policy(&self) -> Result<Policy> {
        Policy::new(self.training.graph.clone(), self.pools(), self.anchors().to_vec())
    }

    /// Returns the states at which the cuts are too low.
    fn walk(&mut self, cx: Context) -> Result<Vec<Trial>> {
        let Valued { value, magnitude, trials, work, solves } =
            valuation::exact(&self.policy()?, ROOT, &self.training.graph.initial, 0, cx)?;
        let error = if value.is_finite() { 0.0 } else { f64::INFINITY };
        self.estimate = Some(Estimate { objective: value, error, magnitude, paths: 0 });
        (self.is_current, self.valuation_solves) = (true, self.valuation_solves + solves);
        self.walk_work = (work as f64).min(WALK_WORK);
        if self.gap() <= self.settings.tol {
            self.ending = Some(Ending::Proved);
        }
        Ok(trials.into_iter().rev().collect())
    }

    /// Guesses at the work of one path: for its cost, and for its residuals.
    fn path_work(&self) -> (f64, f64) {
        let Training { graph, log, .. } = &self.training;
        let each = if log.solves > 0 {
            log.work / log.solves as f64
        } else {
            solve_work(&graph.stages[0])
        };
        let (steps, solves) = graph.path_size();
        // A simulated path goes on for longer than a discounted one.
        let each = each * if graph.is_cyclic { 1.0 - ROULETTE.ln() } else { 1.0 };
        (each * COLD_SOLVE * steps, each * (COLD_SOLVE * steps + solves))
    }

    /// On fresh paths, in about this much work. Returns the states of the worst path.
    fn sample(&mut self, budget: f64, cx: Context) -> Result<Vec<Trial>> {
        let (policy, (by_cost, by_residuals)) = (self.policy()?, self.path_work());
        let has_residuals = budget >= MIN_PATHS.1 as f64 * by_residuals;
        let (least, each) =
            if has_residuals { (MIN_PATHS.1, by_residuals) } else { (MIN_PATHS.0, by_cost) };
        // The number is fixed beforehand: ending by the work done would favour short paths.
        let count = ((budget / each) as usize).clamp(least, MAX_PATHS);
        let (mut values, mut magnitude, mut worst) = (Vec::new(), 0.0, Valued::default());
        worst.value = f64::NEG_INFINITY;
        while values.len() < count && worst.value < f64::INFINITY {
            let batch = (count - values.len()).min(4 * self.settings.threads + values.len() / 8);
            let seeds: Vec<_> = (0..batch).map(|_| self.rng.next_u64()).collect();
            let path = |&seed: &u64| valuation::sampled(&policy, seed, has_residuals, cx);
            let paths = match seeds.par_iter().map(path).collect::<Result<Vec<_>>>() {
                Err(Error::Stopped) if values.len() >= MIN_PATHS.0 => break,
                other => other?,
            };
            for path in paths {
                values.push(path.value);
                magnitude += path.magnitude;
                self.valuation_solves += path.solves;
                worst = if path.value > worst.value { path } else { worst };
            }
        }
        let estimate = Estimate::of(&values, magnitude / values.len() as f64, has_residuals);
        (self.estimate, self.is_current) = (Some(estimate), true);
        Ok(worst.trials)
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

/// A guess, before any has been measured.
fn solve_work(stage: &Stage) -> f64 {
    (1000 + 10 * (stage.lp.entries.len() + stage.lp.lower.len())) as f64
}
