//! The L-shaped method with a trust region, for two stages.
//!
//! A candidate is judged as cheaply as it can be: first by the cuts that are known, then by ever
//! more scenarios in random order. Only one that survives all that is solved for in full.
//!
//! With a store of duals, the run begins with a *sampling* phase, in which a few random scenarios
//! are solved for each candidate and the stored duals' estimate stands in for the objective.

mod dual_store;
mod master;
mod recourse;
mod trust_region;

use std::sync::Arc;

use rand::seq::index;

use self::master::Master;
use self::recourse::Batch;
pub use self::recourse::{Estimate, Recourse};
pub use self::trust_region::TrustRegion;
use super::graph::Graph;
use super::node::Decision;
use super::parameters::MAX_FEASIBILITY_CUTS;
use super::parameters::lshaped::*;
use super::pass::Pass;
use crate::Result;

struct Candidate {
    /// The root's alone.
    decision: Decision,
    state: Vec<f64>,
    /// The master's objective there, or -∞ while it lacks a cut.
    predicted: f64,
    /// How far that lies below the centre's value.
    decrease: f64,
}

pub struct LShaped {
    pub master: Master,
    pub recourse: Recourse,
    is_sampling: bool,
    /// The first stage's own cost at the centre, in the sampling phase.
    center_cost: f64,
    /// Scenarios that were infeasible, which are solved first.
    suspects: Vec<usize>,
    /// The work of one scenario's solve, and the run's whole work after the latest.
    solve_work: f64,
    work_at_solve: f64,
}

impl LShaped {
    pub fn new(graph: &Graph, region: TrustRegion) -> Self {
        let recourse = Recourse::new(graph);
        Self {
            master: Master::new(&recourse.edges, region),
            is_sampling: recourse.has_dual_store(),
            center_cost: 0.0,
            suspects: Vec::new(),
            solve_work: 0.0,
            work_at_solve: 0.0,
            recourse,
        }
    }

    pub fn radius(&self) -> f64 {
        self.master.region.radius
    }

    /// Goes on until there is a better policy, or as many solves have been made as there are
    /// scenarios.
    pub fn pass(&mut self, pass: &mut Pass) -> Result<()> {
        let (solves, value) = (pass.counts().solves, pass.best.value);
        for _ in 0..MAX_ITERATIONS {
            self.adapt_aggregates(pass);
            self.iterate(pass)?;
            if pass.best.is_settled() {
                return Ok(());
            }
            let solved = (pass.counts().solves - solves) as usize;
            let is_long = solved >= self.recourse.edges.len().max(MIN_SOLVES);
            if pass.best.value < value || is_long && value.is_finite() {
                break;
            }
        }
        self.bound(pass)?;
        Ok(())
    }

    fn bound(&self, pass: &mut Pass) -> Result<()> {
        let bound = pass.stats.time("master", || self.master.bound(pass.walk))?;
        pass.best.raise_bound(bound);
        Ok(())
    }

    fn work(&self, pass: &Pass) -> f64 {
        pass.counts().work + self.recourse.pricing_work
    }

    /// An amount of work over that of solving every scenario.
    fn in_passes(&self, work: f64) -> f64 {
        work / (self.solve_work * self.recourse.edges.len() as f64)
    }

    /// The time since a scenario was last solved, over that of solving them all on every thread.
    fn idle_time(&self, pass: &Pass) -> f64 {
        self.in_passes(self.work(pass) - self.work_at_solve) * rayon::current_num_threads() as f64
    }

    fn adapt_aggregates(&mut self, pass: &Pass) {
        let (aggregates, work) = (2 * self.master.aggregates(), self.work(pass));
        if aggregates <= self.recourse.edges.len() && self.master.wants_split(work) {
            let Master { model, region, .. } = &mut self.master;
            let estimate = self.recourse.estimate(pass.stores(), &region.center, aggregates);
            if estimate.mean.is_finite() {
                model.split(&self.recourse.edges);
                model.raise(&estimate.cuts, &region.center, 0.0);
            }
        }
    }

    fn iterate(&mut self, pass: &mut Pass) -> Result<()> {
        let Some(solution) = pass.stats.time("master", || self.master.propose(pass.walk))? else {
            pass.best.raise_bound(f64::INFINITY);
            return Ok(());
        };
        let region = &self.master.region;
        let state = pass.root().program.state_of(&solution.decision.x);
        let predicted = if solution.cut.is_some() { solution.estimate } else { f64::NEG_INFINITY };
        let (decrease, allowed) = (region.value - predicted, pass.best.allowed_at(region.value));
        let is_spent =
            decrease.is_finite() && decrease <= SPENT * allowed + 1e-12 * region.value.abs();
        if self.is_sampling && (is_spent || region.radius > SAMPLING_BOX * pass.walk.cx.box_size.0)
        {
            self.end_sampling();
            return Ok(());
        }
        if is_spent {
            self.bound(pass)?;
            if pass.best.is_settled() || self.master.region.widen_at(&state) {
                return Ok(());
            }
        }
        if self.master.model.exclude(pass.stores().violated(&self.recourse.edges, &state)) > 0 {
            return Ok(());
        }
        let candidate = Candidate { decision: solution.decision, state, predicted, decrease };
        let known =
            self.recourse.estimate(pass.stores(), &candidate.state, self.master.aggregates());
        // The cheaper the master is beside a pass, the nearer its model must come to the known
        // cuts.
        let idle = self.idle_time(pass);
        let share = if self.is_sampling {
            SAMPLING_ERROR
        } else {
            (MODEL_ERROR.0 + idle).min(MODEL_ERROR.1)
        };
        if idle < MAX_IDLE && self.rejects(pass, &candidate, &known, share) {
            return Ok(());
        }
        let is_overdue = pass.best.value.is_infinite()
            && self.master.region.value.is_finite()
            && self.in_passes(self.work(pass)) > FIRST_POLICY;
        match self.is_sampling && !is_overdue {
            true => self.sample(pass, candidate, &known),
            false => self.prove(pass, candidate, known),
        }
    }

    fn end_sampling(&mut self) {
        (self.is_sampling, self.master.stays, self.master.region.value) =
            (false, true, f64::INFINITY);
    }

    /// Whether the known cuts show that a candidate loses this share of its predicted decrease. If
    /// so, the master gets them.
    fn rejects(
        &mut self,
        pass: &mut Pass,
        candidate: &Candidate,
        known: &Estimate,
        share: f64,
    ) -> bool {
        let Candidate { decision, state, predicted, decrease } = candidate;
        let value = decision.value + known.mean;
        pass.best.estimate = if value.is_finite() { value } else { pass.best.estimate };
        let is_rejected = decrease.is_finite()
            && value - predicted > share * decrease
            && self.master.model.raise(&known.cuts, state, pass.walk.cx.slack) > 0;
        if is_rejected {
            self.master.region.reject(state, value, *predicted);
        }
        is_rejected
    }

    /// Solves a few scenarios for the store of duals, and moves as if its estimate were exact.
    fn sample(&mut self, pass: &mut Pass, candidate: Candidate, known: &Estimate) -> Result<()> {
        let (count, aggregates) = (self.recourse.edges.len(), self.master.aggregates());
        let share = self.idle_time(pass).min(SAMPLE.1);
        let size =
            if share.is_finite() && self.solve_work > 0.0 { share * count as f64 } else { 0.0 };
        let mut scenarios =
            index::sample(pass.rng, count, (size as usize).max(SAMPLE.0).min(count)).into_vec();
        scenarios.sort_unstable();
        let Candidate { decision, state, predicted, .. } = candidate;
        if self.solve(pass, &scenarios, &state, known)?.is_none() {
            return Ok(());
        }
        let Master { model, region, .. } = &mut self.master;
        if region.value.is_finite() {
            let at_center = self.recourse.estimate(pass.stores(), &region.center, aggregates);
            region.value = self.center_cost + at_center.mean;
        }
        let estimate = self.recourse.estimate(pass.stores(), &state, aggregates);
        let (value, added) = (
            decision.value + estimate.mean,
            model.raise(&estimate.cuts, &state, pass.walk.cx.slack),
        );
        if !(value.is_finite() && region.value > f64::NEG_INFINITY)
            || added == 0 && value >= region.value
        {
            self.end_sampling();
        } else if region.judge(state, value, predicted) {
            self.center_cost = decision.value;
        }
        Ok(())
    }

    /// Solves ever larger batches, until all are solved or the candidate cannot beat the centre.
    fn prove(&mut self, pass: &mut Pass, candidate: Candidate, mut known: Estimate) -> Result<()> {
        let (count, state) = (self.recourse.edges.len(), &candidate.state);
        if !self.suspects.is_empty()
            && self.solve(pass, &self.suspects.clone(), state, &known)?.is_none()
        {
            return Ok(());
        }
        let runs = self.recourse.shuffled_runs(pass.rng);
        let may_reject = candidate.decrease.is_finite() && pass.best.value.is_finite();
        let batches = if pass.walk.remote.is_some() { 1 } else { FIRST_BATCH };
        let least = runs.len().div_ceil(batches).max(rayon::current_num_threads());
        let (mut decisions, mut done) = (vec![None; count], 0);
        while done < runs.len() {
            let batch = &runs[done..runs.len().min(done + done.max(least))];
            let scenarios: Vec<usize> = batch.iter().cloned().flatten().collect();
            let Some(found) = self.solve(pass, &scenarios, state, &known)? else { return Ok(()) };
            scenarios.iter().zip(found).for_each(|(&scenario, found)| decisions[scenario] = found);
            done += batch.len();
            if may_reject || done == runs.len() {
                known = self.recourse.estimate(pass.stores(), state, self.master.aggregates());
            }
            if may_reject
                && done < runs.len()
                && self.rejects(pass, &candidate, &known, SAMPLING_ERROR)
            {
                return Ok(());
            }
        }
        self.master.model.raise(&known.cuts, state, pass.walk.cx.slack);
        let Some(children) = decisions.into_iter().collect() else { return Ok(()) };
        let (edges, own_cost) = (&self.recourse.edges, candidate.decision.value);
        let policy = candidate.decision.followed_by(edges, children);
        if self.master.region.judge(candidate.state, policy.value, candidate.predicted) {
            self.center_cost = own_cost;
        }
        pass.best.offer(Arc::new(policy));
        Ok(())
    }

    /// The scenarios' decisions. None if one is infeasible, and then the master excludes the state.
    fn solve(
        &mut self,
        pass: &mut Pass,
        scenarios: &[usize],
        state: &[f64],
        known: &Estimate,
    ) -> Result<Option<Vec<Option<Arc<Decision>>>>> {
        let before = self.work(pass);
        let Batch { infeasible, decisions } = self.recourse.solve(pass, scenarios, state, known)?;
        self.work_at_solve = self.work(pass);
        self.solve_work = (self.work_at_solve - before) / scenarios.len() as f64 + SOLVE_OVERHEAD;
        let Some(&(worst, ..)) = infeasible.iter().max_by(|a, b| a.1.total_cmp(&b.1)) else {
            return Ok(Some(decisions));
        };
        self.suspects.retain(|&scenario| scenario != worst);
        self.suspects.insert(0, worst);
        self.suspects.truncate(MAX_FEASIBILITY_CUTS);
        self.master
            .model
            .exclude(infeasible.into_iter().map(|(_, depth, cut)| (depth, cut)).collect());
        Ok(None)
    }
}
