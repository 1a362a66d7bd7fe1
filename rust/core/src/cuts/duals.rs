//! The duals of the whole problem, read from a finished run in one pass down the tree.
//!
//! A node alone does not know its duals: where its value has a kink, its parent decides which
//! slope holds. So each node gets a slope from its parent, the mean of its cuts under the parent's
//! multipliers. It is then solved with its state free and priced at that slope. The rows'
//! multipliers of all these programs together are feasible for the dual of the extensive form.

use std::sync::Arc;

use rayon::prelude::*;

use super::linear::Solver;
use super::model::Model;
use super::node::{Context, solve_within};
use super::policy::Decision;
use super::program::{Instance, Unfolded};
use super::subtrees::Subtrees;
use crate::linalg::dense;
use crate::oracle::simplex::Basis;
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
struct Place<'a> {
    stage: usize,
    node: usize,
    state: &'a [f64],
    policy: &'a Decision,
}

pub(super) struct DualPass<'a> {
    pub subtrees: &'a Subtrees,
    pub cx: Context<'a>,
}

impl DualPass<'_> {
    /// A tree like the policy's. Each `x` holds the node's rows' duals, conditional on reaching
    /// it, and the root's `value` is the bound that they prove.
    pub fn run(&self, policy: &Decision, root: Model) -> Result<Decision> {
        let place = Place { stage: 0, node: 0, state: &[], policy };
        self.visit(&mut Scratch::default(), place, None, root)
    }

    /// Without a `slope`, as for a node of probability 0, the state stays fixed.
    fn visit(
        &self,
        scratch: &mut Scratch,
        place: Place,
        slope: Option<&[f64]>,
        mut model: Model,
    ) -> Result<Decision> {
        let Place { stage, node, state, policy } = place;
        let own = &self.cx.graph.stages[stage];
        let (edges, program) = (own.edges(node), &own.program);
        let unfolded = program.unfolded(own.members[node], state, slope, &mut scratch.instance);
        let next = program.state_of(&policy.x);
        let (value, multipliers) = self.solve(scratch, place, &unfolded, &mut model, &next)?;
        let (rows, cuts) = multipliers.split_at(unfolded.rows.lines());
        let mut duals =
            Decision { x: program.by_row(rows), children: Vec::new(), value, ..*policy };

        let refused = |cut: &_| {
            edges.iter().position(|edge| {
                let store = self.subtrees.store(stage + 1, edge.child).read();
                edge.probability > 0.0 && store.feasibility.iter().any(|known| known.covers(cut))
            })
        };
        let (slopes, promised) = model.slopes_of_children(edges, cuts, &next, refused);
        let children = edges.par_iter().zip(&slopes).zip(&policy.children).map_init(
            Scratch::default,
            |scratch, ((edge, slope), policy)| {
                let place = Place { stage: stage + 1, node: edge.child, state: &next, policy };
                let model = self.subtrees.model(stage + 1, edge.child);
                self.visit(scratch, place, slope.as_deref(), model).map(Arc::new)
            },
        );
        duals.value -= promised;
        Ok(duals.followed_by(edges, children.collect::<Result<_>>()?))
    }

    /// The optimum under all the children's cuts, and the multipliers of the rows and then the cuts.
    fn solve(
        &self,
        scratch: &mut Scratch,
        Place { stage, node, .. }: Place,
        unfolded: &Unfolded,
        model: &mut Model,
        next: &[f64],
    ) -> Result<(f64, Vec<f64>)> {
        let (cx, own) = (self.cx, &self.cx.graph.stages[stage]);
        let (edges, source) = (own.edges(node), &own.program);
        let Scratch { solver, basis, .. } = scratch;
        if !edges.is_empty() {
            *basis = Basis::default();
        }
        // The master of two stages has all the rows that its bound needs.
        let is_complete = cx.graph.stages.len() == 2 || edges.is_empty();
        if !is_complete {
            self.subtrees.refine(cx, (stage, edges), model, next);
        }
        loop {
            cx.stop.check()?;
            let extended = model.extend_unfolded(source, unfolded);
            let (program, columns) = (&extended.program(cx, source), unfolded.cost.len());
            let reach = model.reach.max(cx.reach.0);
            if solve_within(cx, solver, program, Some(basis), columns, reach)?.0.is_some() {
                return Err(Error::Solve("a stage's program is infeasible at the policy".into()));
            }
            solver.simplex.store(program, basis);
            let vertex = &solver.simplex.vertex;
            let next = source.state_of(&vertex.values);
            if is_complete || self.subtrees.refine(cx, (stage, edges), model, &next) == 0 {
                let width = program.cost.len();
                let value = dense::dot(program.cost, &vertex.values[..width]) - vertex.gap;
                return Ok((value, extended.multipliers(&vertex.reduced[width..])));
            }
        }
    }
}
