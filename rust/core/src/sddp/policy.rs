//! Decisions under cuts that no longer change.
//!
//! Where a program has several optima, the cuts may be exact at one and far too low at another. So
//! each solve starts from its node's one fixed basis, and the policy that was valued is the very one
//! that decides later, on any thread.

use std::sync::{Arc, OnceLock};

use rayon::prelude::*;

use super::cuts::Cuts;
use super::graph::Graph;
use super::hull::{Hull, Point};
use super::node::{Context, Landing, Node, Workspace};
use super::parameters::{HULL_RAISES, LEEWAYS};
use super::plan::Plan;
use super::pool::Pools;
use super::stage::Stage;
use crate::error::require;
use crate::{Error, Result};

pub struct Policy {
    pub(super) graph: Arc<Graph>,
    cuts: Vec<Arc<Cuts>>,
    /// By node: the state at which its basis is found, and the program there.
    pub anchors: Vec<Vec<f64>>,
    starts: Vec<OnceLock<Node>>,
    /// One that decides by an inner approximation, wherever it can stay within that.
    inner: Option<Box<Policy>>,
    /// In the order of their nodes. The first that applies comes before the cuts.
    plans: Vec<Plan>,
}

/// A node on a path, with the random numbers of its family.
pub struct Step<'a> {
    pub node: usize,
    pub inputs: &'a [f64],
}

pub struct Decision {
    /// The outgoing state and the decisions, and the priced rows' duals, in the model's units.
    pub values: Vec<f64>,
    pub duals: Vec<f64>,
    /// Of the stage alone, scaled.
    pub cost: f64,
}

/// One thread's means of following a policy.
pub(super) struct Follower<'a> {
    pub policy: &'a Policy,
    pub node: Node,
    pub space: Workspace,
    pub cx: Context<'a>,
}

impl Policy {
    pub fn new(graph: Arc<Graph>, pools: &Pools, anchors: Vec<Vec<f64>>) -> Result<Self> {
        graph.check_states(&anchors)?;
        let cuts = (0..graph.futures.len()).map(|future| pools.cuts(future)).collect();
        let starts = anchors.iter().map(|_| OnceLock::new()).collect();
        Ok(Self { graph, cuts, anchors, starts, inner: None, plans: Vec::new() })
    }

    /// With the points of a proof, by future.
    pub fn with_points(self, points: &[Vec<Point>]) -> Result<Self> {
        let fits = |point: &Point| self.graph.is_state(&point.state);
        require!(
            points.len() == self.cuts.len() && points.iter().flatten().all(fits),
            "the policy's points do not fit its graph"
        );
        let with_hull = |(cuts, points): (&Arc<Cuts>, &Vec<Point>)| {
            let hull = Hull::of(points.iter().map(|point| (point.value, &point.state[..])));
            Arc::new(Cuts { hull, ..Cuts::clone(cuts) })
        };
        let inner = Self {
            graph: self.graph.clone(),
            cuts: self.cuts.iter().zip(points).map(with_hull).collect(),
            anchors: self.anchors.clone(),
            starts: self.anchors.iter().map(|_| OnceLock::new()).collect(),
            inner: None,
            plans: Vec::new(),
        };
        Ok(Self { inner: Some(Box::new(inner)), ..self })
    }

    pub fn with_plans(self, mut plans: Vec<Plan>) -> Result<Self> {
        require!(
            plans.iter().all(|plan| plan.fits(&self.graph)),
            "the policy's plans do not fit its graph"
        );
        plans.sort_by_key(|plan| plan.node);
        Ok(Self { plans, ..self })
    }

    fn stage(&self, node: usize) -> &Stage {
        match self.cuts_after(node).is_some_and(|cuts| cuts.hull.is_some()) {
            true => self.graph.stages[node].with_hull(),
            false => &self.graph.stages[node],
        }
    }

    pub(super) fn cuts_after(&self, node: usize) -> Option<&Cuts> {
        (!self.graph.is_last(node)).then(|| &*self.cuts[self.graph.future_of[node]])
    }

    /// What the cuts say of a future's cost.
    pub(super) fn estimate(&self, future: usize, state: &[f64]) -> f64 {
        match self.graph.futures[future].edges.is_empty() {
            true => 0.0,
            false => self.cuts[future].optimality.best(state),
        }
    }

    /// Each path's decisions from this scaled state, as far as they are feasible.
    pub fn follow(
        &self,
        state: &[f64],
        paths: &[Vec<Step>],
        cx: Context,
    ) -> Result<Vec<Vec<Decision>>> {
        let fits = |step: &Step| {
            self.graph.stages.get(step.node).is_some_and(|own| own.inputs == step.inputs.len())
        };
        require!(
            state.len() == self.graph.states() && paths.iter().flatten().all(fits),
            "the paths do not fit the policy"
        );
        match paths {
            [only] => Ok(vec![self.follower(cx).follow(state, only)?]),
            _ => paths.par_iter().map(|path| self.follower(cx).follow(state, path)).collect(),
        }
    }

    pub(super) fn follower<'a>(&'a self, cx: Context<'a>) -> Follower<'a> {
        let node = Node::new(&self.graph.stages[0]);
        Follower { policy: self, node, space: Workspace::default(), cx }
    }

    fn start(&self, index: usize, cx: Context) -> Result<&Node> {
        if let Some(known) = self.starts[index].get() {
            return Ok(known);
        }
        let (stage, cuts) = (self.stage(index), self.cuts_after(index));
        let mut node = Node::new(stage);
        node.enter(stage, &self.anchors[index], cuts);
        node.observe(stage, stage.at_level(0).row(0));
        let space = &mut Workspace::default();
        let solved = match cuts.filter(|cuts| cuts.hull.is_some()) {
            Some(cuts) => node.solve_inner(stage, cuts, 0, cx, space).map(drop),
            None => node.solve(stage, cuts, cx, space).map(drop),
        };
        match solved {
            Err(Error::Solve(_)) if stage.has_cones() => node = Node::new(stage),
            _ => solved.map_err(|error| node.failure(error, index))?,
        }
        Ok(self.starts[index].get_or_init(|| node))
    }
}

impl Follower<'_> {
    /// The policy's own answer, which stays in `node`. False if there is none.
    pub fn decide(&mut self, index: usize, state: &[f64], outcome: &[f64]) -> Result<bool> {
        let Policy { graph, plans, .. } = self.policy;
        let own = &plans[plans.partition_point(|plan| plan.node < index)..];
        let mut own = own.iter().take_while(|plan| plan.node == index);
        if let Some(plan) = own.find(|plan| plan.applies(graph, state, outcome)) {
            for share in [0.0, LEEWAYS[0], LEEWAYS[1]] {
                self.enter(index, state)?;
                if self.aim(index, outcome, &plan.target, share)? {
                    return Ok(true);
                }
            }
        }
        self.enter(index, state)?;
        Ok(self.solve(index, outcome)? < f64::INFINITY)
    }

    pub fn enter(&mut self, index: usize, state: &[f64]) -> Result<()> {
        let policy = self.policy;
        self.node.copy_from(policy.start(index, self.cx)?);
        self.space.scratch.work += self.node.bytes() / 50;
        self.node.enter(&policy.graph.stages[index], state, policy.cuts_after(index));
        Ok(())
    }

    /// From wherever the latest solve ended: the bound, or ∞ if the program is infeasible.
    pub fn solve(&mut self, index: usize, outcome: &[f64]) -> Result<f64> {
        self.cx.stop.check()?;
        let (stage, cuts) = (&self.policy.graph.stages[index], self.policy.cuts_after(index));
        self.node.observe(stage, outcome);
        let found = self.node.solve_whole(stage, cuts, self.cx, &mut self.space);
        match found {
            // At a cone's pole there is no answer, and yet no proof of that.
            Err(Error::Solve(_)) if stage.has_cones() => Ok(f64::INFINITY),
            _ => {
                Ok(found.map_err(|error| self.node.failure(error, index))?.unwrap_or(f64::INFINITY))
            }
        }
    }

    /// The best decision that leaves a state within this share of the target. False if none does.
    fn aim(&mut self, index: usize, outcome: &[f64], target: &[f64], share: f64) -> Result<bool> {
        let Self { policy, node, space, cx } = self;
        let (stage, cuts) = (&policy.graph.stages[index], policy.cuts_after(index));
        node.observe(stage, outcome);
        let near = |(k, &x): (usize, &f64)| node.part_of(k, x, share * (1.0 + x.abs()));
        let Some(ranges) = target.iter().enumerate().map(near).collect::<Option<Vec<_>>>() else {
            return Ok(false);
        };
        let solve =
            |node: &mut Node, space: &mut Workspace| node.solve_whole(stage, cuts, *cx, space);
        let found = node.within(ranges.into_iter(), space, solve);
        Ok(found.map_err(|error| node.failure(error, index))?.is_some())
    }

    /// As [`decide`](Self::decide), by an inner approximation. False if that does not reach so far.
    fn decide_inner(
        &mut self,
        inner: &Policy,
        index: usize,
        state: &[f64],
        outcome: &[f64],
    ) -> Result<bool> {
        let Some(cuts) = inner.cuts_after(index).filter(|cuts| cuts.hull.is_some()) else {
            return Ok(false);
        };
        self.cx.stop.check()?;
        let (Self { node, space, cx, .. }, stage) = (self, inner.stage(index));
        node.copy_from(inner.start(index, *cx)?);
        node.enter(stage, state, Some(cuts));
        node.observe(stage, outcome);
        let landing = node.solve_inner(stage, cuts, HULL_RAISES, *cx, space);
        Ok(matches!(landing.map_err(|error| node.failure(error, index))?, Landing::Inside(_)))
    }

    fn follow(&mut self, state: &[f64], path: &[Step]) -> Result<Vec<Decision>> {
        let (mut state, mut outcome, mut decisions) = (state.to_vec(), Vec::new(), Vec::new());
        for step in path {
            let mut stage = &self.policy.graph.stages[step.node];
            outcome.clear();
            stage.append_outcome(step.inputs, &mut outcome);
            if let Some(inner) = &self.policy.inner
                && self.decide_inner(inner, step.node, &state, &outcome)?
            {
                stage = inner.stage(step.node);
            } else if !self.decide(step.node, &state, &outcome)? {
                break;
            }
            let Self { node, space, .. } = self;
            let reduced = node.reduced(space);
            decisions.push(Decision {
                values: stage
                    .reported
                    .iter()
                    .map(|&(j, unit)| node.value(space, j) * unit)
                    .collect(),
                duals: stage.priced.iter().map(|&(var, unit)| reduced[var] * unit).collect(),
                cost: node.cost(space).0,
            });
            state = node.state(space);
        }
        Ok(decisions)
    }
}
