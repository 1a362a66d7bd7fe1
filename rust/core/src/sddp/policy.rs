//! Decisions under cuts that no longer change.
//!
//! Where a program has several optima, the cuts may be exact at one and far too low at another. So
//! each solve starts from its node's one fixed basis, and the policy that was valued is the very one
//! that decides later, on any thread.

use std::sync::{Arc, OnceLock};

use rayon::prelude::*;

use super::cuts::Cuts;
use super::graph::Graph;
use super::node::{Answer, Context, Node, Workspace};
use super::pool::Pools;
use crate::Result;
use crate::error::require;

pub struct Policy {
    pub(super) graph: Arc<Graph>,
    cuts: Vec<Arc<Cuts>>,
    /// By node: the state at which its basis is found, and the program there.
    pub anchors: Vec<Vec<f64>>,
    starts: Vec<OnceLock<Node>>,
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
        Ok(Self { graph, cuts, anchors, starts })
    }

    pub(super) fn cuts_after(&self, node: usize) -> Option<&Cuts> {
        (!self.graph.is_last(node)).then(|| &*self.cuts[self.graph.future_of[node]])
    }

    /// What the cuts say of a future's cost.
    pub(super) fn estimate(&self, future: usize, state: &[f64]) -> f64 {
        match self.graph.futures[future].edges.is_empty() {
            true => 0.0,
            false => self.cuts[future].optimality.best(state).1,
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
        let (stage, cuts) = (&self.graph.stages[index], self.cuts_after(index));
        let mut node = Node::new(stage);
        node.enter(stage, &self.anchors[index], cuts);
        node.observe(stage, stage.at_level(0).row(0));
        node.solve(stage, cuts, cx, &mut Workspace::default())
            .map_err(|e| node.failure(e, index))?;
        Ok(self.starts[index].get_or_init(|| node))
    }
}

impl Follower<'_> {
    /// The policy's own answer, which stays in `node`. False if there is none.
    pub fn decide(&mut self, index: usize, state: &[f64], outcome: &[f64]) -> Result<bool> {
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
        match self.node.solve(stage, cuts, self.cx, &mut self.space) {
            Ok(Answer::Solved(bound)) => Ok(bound),
            Ok(Answer::Infeasible(..)) => Ok(f64::INFINITY),
            Err(error) => Err(self.node.failure(error, index)),
        }
    }

    fn follow(&mut self, state: &[f64], path: &[Step]) -> Result<Vec<Decision>> {
        let (mut state, mut outcome, mut decisions) = (state.to_vec(), Vec::new(), Vec::new());
        for step in path {
            let stage = &self.policy.graph.stages[step.node];
            outcome.clear();
            stage.append_outcome(step.inputs, &mut outcome);
            if !self.decide(step.node, &state, &outcome)? {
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
