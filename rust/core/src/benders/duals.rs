//! The duals of the whole problem, read from a finished run in one pass down the tree.
//!
//! A node alone does not know its duals: where its value has a kink, its parent decides which
//! slope holds. So each node gets a slope from its parent, the mean of its cuts under the parent's
//! multipliers. It is then solved with its state free and priced at that slope. The rows'
//! multipliers of all these programs together are feasible for the dual of the extensive form.

use std::sync::Arc;

use rayon::prelude::*;

use super::node::{Context, Decision, Extended, Instance, Node, Solver, Unfolded};
use super::value::CutModel;
use super::walk::Nodes;
use crate::linalg::dense;
use crate::lp::Basis;
use crate::{Error, Result};

#[derive(Default)]
struct Scratch {
    instance: Instance,
    solver: Solver,
    /// Of the leaf before.
    basis: Basis,
}

/// A tree node, with the state that the policy gives it.
#[derive(Clone, Copy)]
struct Visit<'a> {
    node: Node<'a>,
    state: &'a [f64],
    policy: &'a Decision,
}

pub struct DualPass<'a> {
    pub nodes: &'a Nodes,
    pub cx: Context<'a>,
}

impl DualPass<'_> {
    /// A tree like the policy's. Each `x` holds the node's rows' duals, conditional on reaching
    /// it, and the root's `value` is the bound that they prove.
    pub fn run(&self, policy: &Decision, root: CutModel) -> Result<Decision> {
        let visit = Visit { node: self.nodes.graph.root(), state: &[], policy };
        self.descend(&mut Scratch::default(), visit, None, root)
    }

    /// Without a `slope`, as for a node of probability 0, the state stays fixed.
    fn descend(
        &self,
        scratch: &mut Scratch,
        visit: Visit,
        slope: Option<&[f64]>,
        mut model: CutModel,
    ) -> Result<Decision> {
        let Visit { node, state, policy } = visit;
        let (edges, program) = (self.nodes.graph.edges(node), node.program);
        let unfolded = program.unfolded(node.member, state, slope, &mut scratch.instance);
        let next = program.state_of(&policy.x);
        let (value, multipliers) = self.solve(scratch, node, &unfolded, &mut model, &next)?;
        let (rows, cuts) = multipliers.split_at(unfolded.rows.majors());
        let mut duals =
            Decision { x: program.by_row(rows), children: Vec::new(), value, ..*policy };

        let child_of = |cut: &_| {
            edges.iter().position(|edge| {
                let store = self.nodes.stores[node.stage + 1].of(edge.child);
                edge.probability > 0.0 && store.feasibility.iter().any(|known| known.covers(cut))
            })
        };
        let (slopes, promised) = model.slopes_of_children(edges, cuts, &next, child_of);
        let children = edges.par_iter().zip(&slopes).zip(&policy.children).map_init(
            Scratch::default,
            |scratch, ((edge, slope), policy)| {
                let node = self.nodes.graph.node(node.stage + 1, edge.child);
                let (visit, model) =
                    (Visit { node, state: &next, policy }, self.nodes.model(node).clone());
                self.descend(scratch, visit, slope.as_deref(), model).map(Arc::new)
            },
        );
        duals.value -= promised;
        Ok(duals.followed_by(edges, children.collect::<Result<_>>()?))
    }

    /// The optimum under all the children's cuts, and the multipliers of the rows and then the
    /// cuts.
    fn solve(
        &self,
        scratch: &mut Scratch,
        node: Node,
        unfolded: &Unfolded,
        model: &mut CutModel,
        next: &[f64],
    ) -> Result<(f64, Vec<f64>)> {
        let (cx, edges, source) = (self.cx, self.nodes.graph.edges(node), node.program);
        let refine = |model: &mut CutModel, next: &[f64]| {
            model.refine(&self.nodes.stores[node.stage + 1], edges, next, cx.slack)
        };
        let Scratch { solver, basis, .. } = scratch;
        if !edges.is_empty() {
            *basis = Basis::default();
        }
        // The master of two stages has all the rows that its bound needs.
        let is_complete = self.nodes.stores.len() == 2 || edges.is_empty();
        if !is_complete {
            refine(model, next);
        }
        loop {
            cx.stop.check()?;
            let extended = Extended::of_unfolded(source, unfolded, model);
            let (program, columns) = (&extended.program(source, cx.accuracy), unfolded.cost.len());
            let box_size = model.box_size.max(cx.box_size.0);
            if solver.solve(cx, program, Some(basis), columns, box_size)?.0.is_some() {
                return Err(Error::Solve("a stage's program is infeasible at the policy".into()));
            }
            solver.simplex.store(program, basis);
            let vertex = &solver.simplex.vertex;
            let next = source.state_of(&vertex.values);
            if is_complete || refine(model, &next) == 0 {
                let width = program.cost.len();
                let value = dense::dot(program.cost, &vertex.values[..width]) - vertex.gap;
                return Ok((value, extended.multipliers(&vertex.reduced[width..])));
            }
        }
    }
}
