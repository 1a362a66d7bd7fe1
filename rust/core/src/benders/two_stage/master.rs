//! The first stage's linear program in the L-shaped method.

use super::trust_region::TrustRegion;
use crate::benders::node::{Answer, Solution};
use crate::benders::parameters::LARGEST_BOX;
use crate::benders::parameters::master::*;
use crate::benders::value::{CutModel, Edge};
use crate::benders::walk::Walk;
use crate::{Error, Result};

pub struct Master {
    pub model: CutModel,
    pub region: TrustRegion,
    /// Whether the next candidate is to be the centre itself.
    pub stays: bool,
    /// Of all its solves, and their number.
    pub work: f64,
    solves: u32,
    /// Those two at the latest split of the aggregates, and the run's whole work then.
    at_split: (f64, u32, f64),
}

impl Master {
    pub fn new(edges: &[Edge], region: TrustRegion) -> Self {
        let model = CutModel::new(edges, FIRST_AGGREGATES);
        Self { model, region, stays: true, work: 0.0, solves: 0, at_split: (0.0, 0, 0.0) }
    }

    pub fn aggregates(&self) -> usize {
        self.model.weights.len()
    }

    /// The solution in the trust region, which grows if it holds none. None if there is none at
    /// all.
    pub fn propose(&mut self, walk: Walk) -> Result<Option<Solution>> {
        let (cx, root, workspaces) = (walk.cx, walk.nodes.graph.root(), &walk.nodes.workspaces);
        let (before, program) = (workspaces.counts().work, root.program);
        let mut radius = if self.stays { 0.0 } else { self.region.radius };
        let mut is_feasible = false;
        let solution = loop {
            let region = Some((&self.region.center[..], radius));
            let answer = workspaces.mine().solve_inner(cx, root, &[], &mut self.model, region)?;
            if let Answer::Solved(solution) = answer {
                break solution;
            }
            if radius.is_infinite() || !is_feasible && self.bound(walk)? == f64::INFINITY {
                return Ok(None);
            }
            is_feasible = true;
            radius = (2.0 * radius).max(self.region.radius);
            radius = if radius > LARGEST_BOX { f64::INFINITY } else { radius };
        };
        if solution.needs_room {
            workspaces.mine().widen(cx, &mut self.model);
        }
        self.model
            .age(program.vars(), ROWS_PER_COLUMN * (self.aggregates() + program.outgoing.len()));
        self.region.radius = self.region.radius.max(radius.min(LARGEST_BOX));
        (self.stays, self.solves) = (false, self.solves + 1);
        self.work += workspaces.counts().work - before;
        Ok(Some(solution))
    }

    /// The optimum without the trust region, which is a lower bound. It is solved on a copy, so
    /// that the next candidate keeps its start.
    pub fn bound(&self, Walk { nodes, cx, .. }: Walk) -> Result<f64> {
        let model = &mut self.model.clone();
        match nodes.workspaces.mine().solve_inner(cx, nodes.graph.root(), &[], model, None) {
            Ok(Answer::Solved(Solution { cut: Some(cut), .. })) => Ok(cut.constant),
            Ok(Answer::Infeasible(_)) => Ok(f64::INFINITY),
            Ok(_) | Err(Error::Solve(_)) => Ok(f64::NEG_INFINITY),
            Err(other) => Err(other),
        }
    }

    /// More aggregates give a better model and a dearer master. So they are to be doubled while the
    /// master has a small part of one thread's share of the run's `work`.
    pub fn wants_split(&mut self, work: f64) -> bool {
        let (own, solves, all) = self.at_split;
        let is_cheap = self.solves > solves + SPLIT_WAIT
            && self.work - own < SPLIT_SHARE * (work - all) / rayon::current_num_threads() as f64;
        if is_cheap {
            self.at_split = (self.work, self.solves, work);
        }
        is_cheap
    }
}
