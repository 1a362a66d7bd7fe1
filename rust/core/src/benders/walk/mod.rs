//! The walk down a subtree that decides it, and back up that improves its cuts.

mod memo;
mod nodes;
mod remote;

use std::sync::Arc;

use rayon::prelude::*;

pub use self::nodes::Nodes;
pub use self::remote::Remote;
use super::node::{Answer, Context, Decision, Evaluation, Node, Solution};
use super::parameters::{KEPT_STATES, nested};
use super::value::{CutModel, Edge};
use crate::{Result, Stop};

#[derive(Clone, Copy)]
pub struct Walk<'a> {
    pub nodes: &'a Nodes,
    pub cx: Context<'a>,
    /// If there is one, it takes the root's children.
    pub remote: Option<&'a dyn Remote>,
}

impl Walk<'_> {
    /// Decides a node and all below it, and on the way back gives each a cut.
    pub fn evaluate(&self, node: Node, state: &[f64]) -> Result<Evaluation> {
        let Self { nodes, cx, .. } = *self;
        let (edges, now) = (nodes.graph.edges(node), nodes.pass());
        if edges.is_empty() {
            return self.evaluate_leaf(node, state);
        }
        let allowed = 2.0 * cx.slack * (nodes.stores.len() - node.stage) as f64;
        if let Some(known) = nodes.memo(node).get(state)
            && (known.pass == now || known.gap <= allowed && node.stage > 0)
        {
            known.pass = now;
            return Ok(known.evaluation.clone());
        }
        let (mut answer, mut decision) = (self.solve(node, state, None)?, None);
        while let Answer::Solved(solution) = answer {
            // Forward: the children answer the state that this solution passes on.
            let next = node.program.state_of(&solution.decision.x);
            let children = self.evaluate_all(node.stage + 1, edges, &next)?;
            let is_blocked = children.iter().any(|child| child.is_infeasible);
            if let Some(children) = children.into_iter().map(|child| child.decision).collect() {
                let alone = Decision {
                    x: solution.decision.x.clone(),
                    children: Vec::new(),
                    ..solution.decision
                };
                decision = Some(Arc::new(alone.followed_by(edges, children)));
            }
            // Backward: their new cuts give this node's.
            answer = self.solve(node, state, Some(solution))?;
            let has_moved = matches!(&answer, Answer::Solved(new) if node.program.state_of(&new.decision.x) != next);
            // The root reports after each attempt, so that limits and progress see it.
            if !(is_blocked && has_moved && node.stage > 0) {
                break;
            }
        }
        let found = Evaluation { decision, ..Evaluation::of(answer) };
        self.keep_cut(node, state, &found);
        nodes.memo(node).insert(state, now, found.clone());
        Ok(found)
    }

    /// Evaluates some nodes of one stage at one state.
    pub fn evaluate_all(
        &self,
        stage: usize,
        edges: &[Edge],
        state: &[f64],
    ) -> Result<Vec<Evaluation>> {
        let child = |edge: &Edge| self.nodes.graph.node(stage, edge.child);
        let Some(remote) = self.remote else {
            return edges.par_iter().map(|edge| self.evaluate(child(edge), state)).collect();
        };
        let (found, counts) = remote::ask(remote, self.cx, edges, state)?;
        let total = &mut self.nodes.workspaces.mine().counts;
        *total = *total + counts;
        edges.iter().zip(&found).for_each(|(edge, found)| self.keep_cut(child(edge), state, found));
        Ok(found)
    }

    /// Gives a node a cut from its children's present ones, without going down to them. Returns the
    /// state that it would pass on.
    pub fn add_cut(&self, node: Node, state: &[f64]) -> Result<Option<Vec<f64>>> {
        if node.stage + 1 == self.nodes.stores.len() {
            return self.evaluate_leaf(node, state).map(|_| None);
        }
        let answer = self.solve(node, state, None)?;
        let next = match &answer {
            Answer::Solved(solution) => Some(node.program.state_of(&solution.decision.x)),
            Answer::Infeasible(_) => None,
        };
        self.keep_cut(node, state, &Evaluation::of(answer));
        Ok(next)
    }

    fn evaluate_leaf(&self, node: Node, state: &[f64]) -> Result<Evaluation> {
        let Self { nodes, cx, .. } = *self;
        cx.stop.check()?;
        let mut workspace = nodes.workspaces.mine();
        let mut basis = std::mem::take(&mut nodes.model(node).basis);
        let mut found = match workspace.solve_leaf(cx, node, state, &mut basis)? {
            Answer::Solved(Solution { decision, cut, .. }) => {
                Evaluation { decision: Some(Arc::new(decision)), cut, ..Evaluation::default() }
            }
            infeasible => Evaluation::of(infeasible),
        };
        if let Some(limits) = cx.integer.filter(|_| !found.is_infeasible) {
            let known = nodes.memo(node).get(state).map(|own| (own.gap, own.evaluation.clone()));
            found = match known {
                Some((gap, known)) if gap <= limits.absolute => known,
                known => {
                    let start = (&basis, known.and_then(|known| Some(known.1.decision?.x.clone())));
                    workspace.solve_integer_leaf((cx, limits), node, state, found.cut, start)?
                }
            };
            let mut memo = nodes.memo(node);
            memo.insert(state, nodes.pass(), found.clone());
            memo.trim(KEPT_STATES);
        } else if node.stage == 1 && node.program.shares_duals {
            found.data_slope = workspace.data_slope(node);
        }
        nodes.model(node).basis = basis;
        self.keep_cut(node, state, &found);
        Ok(found)
    }

    /// Solves a node's program under all its children's cuts. `known` is its latest solution at
    /// this state.
    fn solve(&self, node: Node, state: &[f64], known: Option<Solution>) -> Result<Answer> {
        let Self { nodes, cx, .. } = *self;
        let (edges, copies) = (nodes.graph.edges(node), &nodes.graph.stages[node.stage].copies);
        // Another worker may be at a node that stands for several, and then both get a copy.
        let mut model = match copies[node.index] > 1.0 && nodes.workspaces.threads() > 1 {
            true => nodes.model(node).clone(),
            false => std::mem::take(&mut *nodes.model(node)),
        };
        if model.weights.is_empty() {
            model = CutModel::new(edges, nested::AGGREGATES);
        }
        let children = (&nodes.stores[node.stage + 1], edges);
        let answer = nodes
            .workspaces
            .mine()
            .solve_under_cuts(cx, node, state, &mut model, children, known)?;
        *nodes.model(node) = model;
        Ok(answer)
    }

    fn keep_cut(&self, node: Node, state: &[f64], found: &Evaluation) {
        if let Some(cut) = &found.cut {
            let stores = &self.nodes.stores[node.stage];
            stores.add(node.index, cut, found.is_infeasible, state, self.cx.slack);
        }
    }
}

/// On a cluster's worker: the answers of some children of the root to a [`Remote`]'s request.
pub fn serve(
    nodes: &Nodes,
    children: &[usize],
    request: &[f64],
    stop: &Stop,
) -> Result<Vec<Vec<f64>>> {
    let (cx, state) = remote::read_request(nodes, children, request, stop)?;
    let edges: Vec<Edge> = children.iter().map(|&child| Edge { child, probability: 0.0 }).collect();
    let before = nodes.workspaces.counts();
    nodes.begin_pass();
    let found = Walk { nodes, cx, remote: None }.evaluate_all(1, &edges, state)?;
    Ok(remote::write_answers(found, before, nodes.workspaces.counts()))
}
