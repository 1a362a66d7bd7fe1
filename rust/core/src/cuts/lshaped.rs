//! The L-shaped method with a trust region, for two stages.
//!
//! A candidate is judged as cheaply as it can be: first by the cuts that are known, then by ever
//! more scenarios in random order. Only one that survives all that is solved for in full.
//!
//! With a pool of duals, the run begins with a *rough* phase, in which a few random scenarios are
//! solved for each candidate and the pool's estimate stands in for the objective.

use std::sync::Arc;
use std::time::Instant;

use rand::seq::index;
use rand_pcg::Pcg64Mcg;

use super::master::Master;
use super::node::Context;
use super::parameters::MAX_FEASIBILITY_CUTS;
use super::parameters::lshaped::*;
use super::policy::Decision;
use super::record::Record;
use super::recourse::{Batch, Estimate, Recourse};
use super::remote::Remote;
use super::subtrees::Subtrees;
use super::trust_region::TrustRegion;
use crate::Result;
use crate::runtime::Stats;

/// What a pass works with.
pub(super) struct Pass<'a> {
    pub subtrees: &'a Subtrees,
    pub cx: Context<'a>,
    pub remote: Option<&'a dyn Remote>,
    pub record: &'a mut Record,
    pub stats: &'a Stats,
    pub rng: &'a mut Pcg64Mcg,
    pub deadline: Option<Instant>,
}

struct Candidate {
    /// The root's alone.
    decision: Decision,
    state: Vec<f64>,
    /// The master's objective there, or -∞ while it lacks a cut.
    forecast: f64,
    /// How far that lies below the centre's value.
    promise: f64,
}

pub(super) struct LShaped {
    pub master: Master,
    pub recourse: Recourse,
    is_rough: bool,
    /// The first stage's own cost at the centre, in the rough phase.
    center_cost: f64,
    /// Scenarios that were infeasible, which are solved first.
    suspects: Vec<usize>,
    /// The work of one scenario's solve, and the run's whole work after the latest.
    solve_work: f64,
    work_at_solve: f64,
}

impl LShaped {
    pub fn new(subtrees: &Subtrees, region: TrustRegion) -> Self {
        let recourse = Recourse::new(subtrees);
        Self {
            master: Master::new(&recourse.edges, region),
            is_rough: recourse.has_pool(),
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
        let (solves, value) = (pass.subtrees.counts().solves, pass.record.value);
        for _ in 0..MAX_ITERATIONS {
            self.adapt_groups(pass);
            self.iterate(pass)?;
            if pass.record.is_settled() {
                return Ok(());
            }
            let solved = (pass.subtrees.counts().solves - solves) as usize;
            let is_long = solved >= self.recourse.edges.len().max(MIN_SOLVES);
            if pass.record.value < value || is_long && value.is_finite() {
                break;
            }
        }
        self.bound(pass)?;
        Ok(())
    }

    fn bound(&self, pass: &mut Pass) -> Result<()> {
        let bound = pass.stats.time("master", || self.master.bound(pass.subtrees, pass.cx))?;
        pass.record.raise_bound(bound);
        Ok(())
    }

    fn work(&self, pass: &Pass) -> f64 {
        pass.subtrees.counts().work + self.recourse.pricing_work
    }

    /// An amount of work over that of solving every scenario.
    fn in_passes(&self, work: f64) -> f64 {
        work / (self.solve_work * self.recourse.edges.len() as f64)
    }

    /// The time since a scenario was last solved, over that of solving them all on every thread.
    fn idle_time(&self, pass: &Pass) -> f64 {
        self.in_passes(self.work(pass) - self.work_at_solve) * rayon::current_num_threads() as f64
    }

    fn adapt_groups(&mut self, pass: &Pass) {
        let (groups, work) = (2 * self.master.groups(), self.work(pass));
        if groups <= self.recourse.edges.len() && self.master.wants_split(work) {
            let Master { model, region, .. } = &mut self.master;
            let estimate = self.recourse.estimate(pass.subtrees, &region.center, groups);
            if estimate.mean.is_finite() {
                model.split(&self.recourse.edges);
                model.raise(&estimate.cuts, &region.center, 0.0);
            }
        }
    }

    fn iterate(&mut self, pass: &mut Pass) -> Result<()> {
        let Some(solution) =
            pass.stats.time("master", || self.master.propose(pass.subtrees, pass.cx))?
        else {
            pass.record.raise_bound(f64::INFINITY);
            return Ok(());
        };
        let region = &self.master.region;
        let state = pass.cx.graph.stages[0].program.state_of(&solution.decision.x);
        let forecast = if solution.cut.is_some() { solution.estimate } else { f64::NEG_INFINITY };
        let (promise, allowed) = (region.value - forecast, pass.record.allowed_at(region.value));
        let is_spent =
            promise.is_finite() && promise <= SPENT * allowed + 1e-12 * region.value.abs();
        if self.is_rough && (is_spent || region.radius > ROUGH_REACH * pass.cx.reach.0) {
            self.end_rough_phase();
            return Ok(());
        }
        if is_spent {
            self.bound(pass)?;
            if pass.record.is_settled() || self.master.region.widen_at(&state) {
                return Ok(());
            }
        }
        if self.master.model.exclude(pass.subtrees.violated(1, &self.recourse.edges, &state)) > 0 {
            return Ok(());
        }
        let candidate = Candidate { decision: solution.decision, state, forecast, promise };
        let known = self.recourse.estimate(pass.subtrees, &candidate.state, self.master.groups());
        // The cheaper the master is beside a pass, the nearer its model must come to the known cuts.
        let idle = self.idle_time(pass);
        let share =
            if self.is_rough { ROUGH_ERROR } else { (MODEL_ERROR.0 + idle).min(MODEL_ERROR.1) };
        if idle < MAX_IDLE && self.refutes(pass, &candidate, &known, share) {
            return Ok(());
        }
        let is_overdue = pass.record.value.is_infinite()
            && self.master.region.value.is_finite()
            && self.in_passes(self.work(pass)) > FIRST_POLICY;
        match self.is_rough && !is_overdue {
            true => self.sample(pass, candidate, &known),
            false => self.prove(pass, candidate, known),
        }
    }

    fn end_rough_phase(&mut self) {
        (self.is_rough, self.master.stays, self.master.region.value) = (false, true, f64::INFINITY);
    }

    /// Whether the known cuts take back this share of a candidate's promise. If so, the master
    /// gets them.
    fn refutes(
        &mut self,
        pass: &mut Pass,
        candidate: &Candidate,
        known: &Estimate,
        share: f64,
    ) -> bool {
        let Candidate { decision, state, forecast, promise } = candidate;
        let value = decision.value + known.mean;
        pass.record.estimate = if value.is_finite() { value } else { pass.record.estimate };
        let is_refuted = promise.is_finite()
            && value - forecast > share * promise
            && self.master.model.raise(&known.cuts, state, pass.cx.slack) > 0;
        if is_refuted {
            self.master.region.reject(state, value, *forecast);
        }
        is_refuted
    }

    /// Solves a few scenarios for the pool, and moves as if its estimate were exact.
    fn sample(&mut self, pass: &mut Pass, candidate: Candidate, known: &Estimate) -> Result<()> {
        let (count, groups) = (self.recourse.edges.len(), self.master.groups());
        let share = self.idle_time(pass).min(SAMPLE.1);
        let size =
            if share.is_finite() && self.solve_work > 0.0 { share * count as f64 } else { 0.0 };
        let mut scenarios =
            index::sample(pass.rng, count, (size as usize).max(SAMPLE.0).min(count)).into_vec();
        scenarios.sort_unstable();
        let Candidate { decision, state, forecast, .. } = candidate;
        if self.solve(pass, &scenarios, &state, known)?.is_none() {
            return Ok(());
        }
        let Master { model, region, .. } = &mut self.master;
        if region.value.is_finite() {
            let at_center = self.recourse.estimate(pass.subtrees, &region.center, groups);
            region.value = self.center_cost + at_center.mean;
        }
        let estimate = self.recourse.estimate(pass.subtrees, &state, groups);
        let (value, added) =
            (decision.value + estimate.mean, model.raise(&estimate.cuts, &state, pass.cx.slack));
        if !(value.is_finite() && region.value > f64::NEG_INFINITY)
            || added == 0 && value >= region.value
        {
            self.end_rough_phase();
        } else if region.judge(state, value, forecast) {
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
        let may_refute = candidate.promise.is_finite() && pass.record.value.is_finite();
        let batches = if pass.remote.is_some() { 1 } else { FIRST_BATCH };
        let least = runs.len().div_ceil(batches).max(rayon::current_num_threads());
        let (mut decisions, mut done) = (vec![None; count], 0);
        while done < runs.len() {
            let batch = &runs[done..runs.len().min(done + done.max(least))];
            let scenarios: Vec<usize> = batch.iter().cloned().flatten().collect();
            let Some(found) = self.solve(pass, &scenarios, state, &known)? else { return Ok(()) };
            scenarios.iter().zip(found).for_each(|(&scenario, found)| decisions[scenario] = found);
            done += batch.len();
            if may_refute || done == runs.len() {
                known = self.recourse.estimate(pass.subtrees, state, self.master.groups());
            }
            if may_refute
                && done < runs.len()
                && self.refutes(pass, &candidate, &known, ROUGH_ERROR)
            {
                return Ok(());
            }
        }
        self.master.model.raise(&known.cuts, state, pass.cx.slack);
        let Some(children) = decisions.into_iter().collect() else { return Ok(()) };
        let (edges, own_cost) = (&self.recourse.edges, candidate.decision.value);
        let policy = candidate.decision.followed_by(edges, children);
        if self.master.region.judge(candidate.state, policy.value, candidate.forecast) {
            self.center_cost = own_cost;
        }
        pass.record.offer(Arc::new(policy));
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
