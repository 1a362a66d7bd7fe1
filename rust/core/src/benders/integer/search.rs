//! The tree, and the cuts that each of its nodes gets.

use std::sync::Arc;
use std::time::Instant;

use super::master::IntegerMaster;
use crate::benders::best::Best;
use crate::benders::graph::Graph;
use crate::benders::node::Decision;
use crate::benders::parameters::branch_and_cut::*;
use crate::benders::parameters::lshaped::FIRST_BATCH;
use crate::benders::pass::Pass;
use crate::benders::two_stage::{Estimate, Recourse};
use crate::benders::walk::Walk;
use crate::branching::{Limits, Node, Relaxed, Tree, is_nearly_whole};
use crate::{Error, Result};

pub struct Search {
    pub master: IntegerMaster,
    tree: Tree,
    /// The latest state for which every scenario was solved, and the next effort that is due there.
    pub checked: Option<(Vec<f64>, u32)>,
    /// The rounds of cuts at the present node.
    rounds: u32,
    pub steps: u64,
    /// The best candidate whose integer programs have been deferred: its value, and its columns.
    pub waiting: Option<(f64, Vec<f64>)>,
    /// The latest point for the heuristics to start from, if they have not had it.
    pub fractional: Vec<f64>,
    /// The number of searches for a candidate.
    pub searches: u32,
    pub work: Work,
}

/// By purpose. Each is held to a share of the others.
#[derive(Default)]
pub struct Work {
    fractional_pricing: f64,
    fractional_solves: f64,
    pub integer_solves: f64,
    pub heuristic: f64,
}

/// What has become of an integral candidate.
pub enum Verdict {
    /// The master's optimum may have moved.
    Cut,
    /// Its integer programs are due, but other nodes come first.
    Deferred,
    /// No more can be learnt about it.
    Settled,
}

impl Search {
    pub fn new(graph: &Graph) -> Self {
        let root = &graph.stages[0];
        Self {
            master: IntegerMaster::new(root.edges(0)),
            tree: Tree::new(root.program.columns(), RELIABLE),
            checked: None,
            rounds: 0,
            steps: 0,
            waiting: None,
            fractional: Vec::new(),
            searches: 0,
            work: Work::default(),
        }
    }

    pub fn all_work(&self, pass: &Pass, recourse: &Recourse) -> f64 {
        pass.counts().work + recourse.pricing_work + self.master.work
    }

    pub fn cutoff(best: &Best) -> f64 {
        let margin = PRUNED * best.allowed_at(best.value) + 1e-12 * best.magnitude;
        if best.value.is_finite() { best.value - margin } else { f64::INFINITY }
    }

    /// Goes on until there is a better policy, or a pass's work is done.
    pub fn explore(&mut self, pass: &mut Pass, recourse: &mut Recourse) -> Result<()> {
        let (work, value) = (self.all_work(pass, recourse), pass.best.value);
        let end = work + PASS_WORK.0.max(PASS_WORK.1 * work);
        while !pass.best.is_settled()
            && pass.best.value == value
            && self.all_work(pass, recourse) < end
        {
            let Some(node) = self.tree.take(Self::cutoff(pass.best)) else { break };
            self.steps += 1;
            self.step(pass, recourse, node)?;
            pass.best.raise_bound(self.tree.bound().min(pass.best.value));
        }
        pass.best.raise_bound(self.tree.bound().min(pass.best.value));
        Ok(())
    }

    /// Solves a node's linear program once, and then cuts, branches or closes.
    fn step(&mut self, pass: &mut Pass, recourse: &mut Recourse, mut node: Node) -> Result<()> {
        let (walk, cutoff) = (pass.walk, Self::cutoff(pass.best));
        let rounds = std::mem::take(&mut self.rounds);
        let (decision, relaxed) = match pass.stats.time("master", || self.master.solve(walk, &node))
        {
            Ok(Some(solution)) => solution,
            Ok(None) => return Ok(()),
            // Each integer that is fixed takes its steep slopes out of the program.
            Err(Error::Solve(_)) if self.halve(walk, &node) => return Ok(()),
            Err(error) => return Err(error),
        };
        self.tree.raise(&mut node, relaxed.objective);
        if node.bound >= cutoff {
            self.tree.close(node.bound);
            return Ok(());
        }
        self.master.age(walk);
        let integer = &pass.root().program.integer;
        let verdict = if is_nearly_whole(integer, &relaxed.x) {
            match self.master.rounded(walk, &node, decision)? {
                Some(decision) => self.judge(pass, recourse, &mut node, decision)?,
                None => Verdict::Settled,
            }
        } else {
            if node.bound <= self.tree.open_bound() {
                self.fractional.clone_from(&relaxed.x);
            }
            let gap = cutoff.min(node.bound + 0.1 * node.bound.abs()) - node.bound;
            let worthwhile = Some(relaxed.objective + GAIN * gap).filter(|v| v.is_finite());
            let is_cut = (rounds < FRACTIONAL_ROUNDS || worthwhile.is_none())
                && self.separate(pass, recourse, &decision, worthwhile)?;
            if is_cut { Verdict::Cut } else { Verdict::Settled }
        };
        match verdict {
            Verdict::Cut => {
                self.rounds = rounds + 1;
                self.tree.keep(node);
            }
            Verdict::Deferred => self.tree.defer(node),
            Verdict::Settled if node.bound >= Self::cutoff(pass.best) => {
                self.tree.close(node.bound)
            }
            Verdict::Settled
                if is_inexact(Self::cutoff(pass.best), &relaxed, integer)
                    && self.halve(walk, &node) => {}
            Verdict::Settled => pass.stats.time("master", || {
                let probe = |child: &Node| self.master.bound(walk, child);
                self.tree.branch(node, (&relaxed, integer), Self::cutoff(pass.best), probe)
            })?,
        }
        Ok(())
    }

    /// Splits a node whose linear program is of no help. Returns whether it has an integer for
    /// that.
    fn halve(&mut self, walk: Walk, node: &Node) -> bool {
        let choice = self.master.middle(walk, node);
        choice.inspect(|&(column, value)| self.tree.split(node, column, value)).is_some()
    }

    /// At a fractional point: adds cuts if they lift its value above `worthwhile`. They are not
    /// needed for a proof, so they may cost only about as much as the master does. But with None
    /// the master has no bound yet, and needs them.
    fn separate(
        &mut self,
        pass: &mut Pass,
        recourse: &mut Recourse,
        decision: &Decision,
        worthwhile: Option<f64>,
    ) -> Result<bool> {
        if worthwhile.is_some() && self.work.fractional_pricing > PRICING_SHARE * self.master.work {
            return Ok(false);
        }
        let state = &pass.root().program.state_of(&decision.x);
        if self.master.exclude(pass.stores().violated(&recourse.edges, state)) {
            return Ok(true);
        }
        let before = self.all_work(pass, recourse);
        let mut known = recourse.estimate(pass.stores(), state, self.master.aggregates());
        let priced = self.all_work(pass, recourse);
        self.work.fractional_pricing += priced - before;
        let may_solve = self.work.fractional_solves <= SOLVING_SHARE * self.master.work;
        if worthwhile.is_none_or(|least| may_solve && decision.value + known.mean <= least) {
            let swept = self.sweep(pass, recourse, state, &mut known, f64::INFINITY)?;
            self.work.fractional_solves += self.all_work(pass, recourse) - priced;
            if swept.is_none() {
                return Ok(self.master.has_changed());
            }
        }
        let gains = worthwhile.is_none_or(|least| decision.value + known.mean > least);
        Ok(gains && self.master.raise(&known, state, pass.walk.cx.slack))
    }

    /// Takes one step towards the value of a candidate whose integers are whole.
    pub fn judge(
        &mut self,
        pass: &mut Pass,
        recourse: &mut Recourse,
        node: &mut Node,
        decision: Decision,
    ) -> Result<Verdict> {
        let (cx, nodes) = (pass.walk.cx, pass.walk.nodes);
        let state = pass.root().program.state_of(&decision.x);
        if self.master.exclude(pass.stores().violated(&recourse.edges, &state)) {
            return Ok(Verdict::Cut);
        }
        let mut known = recourse.estimate(pass.stores(), &state, self.master.aggregates());
        if self.master.raise(&known, &state, cx.slack) {
            return Ok(Verdict::Cut);
        }
        let (value, before) = (decision.value + known.mean, self.all_work(pass, recourse));
        pass.best.estimate = if value.is_finite() { value } else { pass.best.estimate };
        let is_integer = nodes.graph.has_integer_recourse();
        let due = self.checked.as_ref().filter(|(at, _)| *at == state).map(|checked| checked.1);
        // Effort 0 stands for the linear programs.
        let effort = due.filter(|_| is_integer).map_or(0, |due| due.max(node.effort));
        let has_policy = pass.best.value.is_finite();
        if effort > MAX_EFFORT {
            return Ok(Verdict::Settled);
        }
        if effort > 0 && has_policy && node.bound > self.tree.open_bound() {
            node.effort = effort;
            if effort == 1 && self.waiting.as_ref().is_none_or(|best| value < best.0) {
                self.waiting = Some((value, decision.x));
            }
            return Ok(Verdict::Deferred);
        }
        let (cuts, enough) = (nodes.progress(), Self::cutoff(pass.best) - decision.value);
        pass.walk.cx.integer = (effort > 0).then(|| limits(pass, recourse, effort, value));
        let swept = self.sweep(pass, recourse, &state, &mut known, enough);
        pass.walk.cx = cx;
        if effort > 0 {
            self.work.integer_solves += self.all_work(pass, recourse) - before;
            node.effort = 0;
        }
        let (swept, is_cut) = (swept?, self.master.raise(&known, &state, cx.slack));
        let is_whole = swept.is_some();
        if let Some(children) = swept.and_then(|found| found.into_iter().collect())
            && (effort > 0 || !is_integer)
        {
            pass.best.offer(Arc::new(decision.followed_by(&recourse.edges, children)));
        }
        self.checked = is_whole.then_some((state, effort + 1));
        // In a deep tree, new cuts further down need another visit to come up.
        let goes_on = is_cut || nodes.progress() != cuts || is_integer && is_whole;
        Ok(if goes_on { Verdict::Cut } else { Verdict::Settled })
    }

    /// Solves ever larger batches of scenarios, and brings `known` up to date. Returns their
    /// decisions, or None once one is infeasible or their mean is known to reach `enough`.
    fn sweep(
        &mut self,
        pass: &mut Pass,
        recourse: &mut Recourse,
        state: &[f64],
        known: &mut Estimate,
        enough: f64,
    ) -> Result<Option<Vec<Option<Arc<Decision>>>>> {
        let count = recourse.edges.len();
        let runs = recourse.shuffled_runs(pass.rng);
        let is_split =
            enough.is_finite() && (pass.walk.remote.is_none() || pass.walk.cx.integer.is_some());
        let batches = if is_split { FIRST_BATCH } else { 1 };
        let least = runs.len().div_ceil(batches).max(rayon::current_num_threads());
        let (mut decisions, mut done) = (vec![None; count], 0);
        pass.walk.nodes.begin_pass();
        while done < runs.len() {
            let batch = &runs[done..runs.len().min(done + (done / 2).max(least))];
            let scenarios: Vec<usize> = batch.iter().cloned().flatten().collect();
            let found = recourse.solve(pass, &scenarios, state, known)?;
            if !found.infeasible.is_empty() {
                self.master.exclude(found.infeasible.into_iter().map(|c| (c.1, c.2)).collect());
                return Ok(None);
            }
            scenarios.iter().zip(found.decisions).for_each(|(&s, found)| decisions[s] = found);
            *known = recourse.estimate(pass.stores(), state, self.master.aggregates());
            done += batch.len();
            if done < runs.len() && known.mean >= enough {
                return Ok(None);
            }
        }
        Ok(Some(decisions))
    }
}

/// Of a node that no cut can raise: whether its solution is integral, and yet far from the cutoff.
fn is_inexact(cutoff: f64, relaxed: &Relaxed, integer: &[usize]) -> bool {
    let is_near = cutoff - relaxed.objective < INEXACT * cutoff.abs().max(1.0);
    !is_near && integer.iter().all(|&j| relaxed.x[j] == relaxed.x[j].round())
}

/// For each scenario's integer program, at a candidate whose value is about `value`.
fn limits(pass: &Pass, recourse: &Recourse, effort: u32, value: f64) -> Limits {
    let turns = recourse.edges.len().div_ceil(rayon::current_num_threads());
    let exact = LEAF_GAP * pass.best.allowed_at(value) / f64::from(effort);
    // A first look need only be exact beside the candidate's distance from the bound.
    let rough = if effort == 1 { ROUGH_GAP * (value - pass.best.bound) } else { 0.0 };
    let (gap, growth) = (exact.max(rough), EFFORT_GROWTH.powi(effort as i32 - 1));
    Limits {
        nodes: FIRST_NODES * growth,
        seconds: seconds_left(pass.deadline) * TIME_SHARE * (growth / turns as f64).min(1.0),
        ..Limits::within(if gap.is_finite() { gap } else { 0.0 })
    }
}

pub fn seconds_left(deadline: Option<Instant>) -> f64 {
    let left = |end: Instant| end.saturating_duration_since(Instant::now()).as_secs_f64();
    deadline.map_or(f64::INFINITY, left)
}
