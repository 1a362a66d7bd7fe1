//! The first stage's linear program in the L-shaped method.

use super::graph::Edge;
use super::model::Model;
use super::node::{Answer, Context, Solution};
use super::parameters::LAST_REACH;
use super::parameters::master::*;
use super::subtrees::Subtrees;
use super::trust_region::TrustRegion;
use crate::{Error, Result};

pub(super) struct Master {
    pub model: Model,
    pub region: TrustRegion,
    /// Whether the next candidate is to be the centre itself.
    pub stays: bool,
    /// Of all its solves, and their number.
    pub work: f64,
    solves: u32,
    /// Those two at the latest split of the groups, and the run's whole work then.
    at_split: (f64, u32, f64),
}

impl Master {
    pub fn new(edges: &[Edge], region: TrustRegion) -> Self {
        let model = Model::new(edges, FIRST_GROUPS);
        Self { model, region, stays: true, work: 0.0, solves: 0, at_split: (0.0, 0, 0.0) }
    }

    pub fn groups(&self) -> usize {
        self.model.weights.len()
    }

    /// The solution in the trust region, which grows if it holds none. None if there is none at all.
    pub fn propose(&mut self, subtrees: &Subtrees, cx: Context) -> Result<Option<Solution>> {
        let (before, program) = (subtrees.counts().work, &cx.graph.stages[0].program);
        let mut radius = if self.stays { 0.0 } else { self.region.radius };
        let mut is_feasible = false;
        let solution = loop {
            let region = Some((&self.region.center[..], radius));
            let answer =
                subtrees.workspace().solve_inner(cx, (0, 0), &[], &mut self.model, region)?;
            if let Answer::Solved(solution) = answer {
                break solution;
            }
            if radius.is_infinite() || !is_feasible && self.bound(subtrees, cx)? == f64::INFINITY {
                return Ok(None);
            }
            is_feasible = true;
            radius = (2.0 * radius).max(self.region.radius);
            radius = if radius > LAST_REACH { f64::INFINITY } else { radius };
        };
        if solution.needs_room {
            subtrees.workspace().widen(cx, &mut self.model);
        }
        self.model.age(program, ROWS_PER_COLUMN * (self.groups() + program.outgoing.len()));
        self.region.radius = self.region.radius.max(radius.min(LAST_REACH));
        (self.stays, self.solves) = (false, self.solves + 1);
        self.work += subtrees.counts().work - before;
        Ok(Some(solution))
    }

    /// The optimum without the trust region, which is a lower bound. It is solved on a copy, so
    /// that the next candidate keeps its start.
    pub fn bound(&self, subtrees: &Subtrees, cx: Context) -> Result<f64> {
        match subtrees.workspace().solve_inner(cx, (0, 0), &[], &mut self.model.clone(), None) {
            Ok(Answer::Solved(Solution { cut: Some(cut), .. })) => Ok(cut.constant),
            Ok(Answer::Infeasible(_)) => Ok(f64::INFINITY),
            Ok(_) | Err(Error::Solve(_)) => Ok(f64::NEG_INFINITY),
            Err(other) => Err(other),
        }
    }

    /// More groups give a better model and a dearer master. So they are to be doubled while the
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
