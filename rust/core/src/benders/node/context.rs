//! What a solve is given.

use std::sync::Arc;

use super::program::StageProgram;
use crate::Stop;
use crate::benders::value::{CutDuals, Parts};
use crate::branching::{Limits, MipSolver};
use crate::lp::Fallback;

/// What all solves of a pass have in common.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub fallback: Option<&'a dyn Fallback>,
    pub mip_solver: Option<&'a dyn MipSolver>,
    /// With these limits, the leaves keep their integers.
    pub integer: Option<Limits>,
    pub stop: &'a Stop,
    pub accuracy: f64,
    /// A cut that gains no more than this is left out.
    pub slack: f64,
    /// The first size of the box to which an unbounded program is confined, and the largest.
    pub box_size: (f64, f64),
    /// Whether cuts come with their [`CutDuals`].
    pub keeps_duals: bool,
}

#[derive(Clone, Copy)]
pub struct Node<'a> {
    pub program: &'a StageProgram,
    /// Which of the program's sets of numbers it has.
    pub member: usize,
    /// The number of its program, and its own among the nodes of that program.
    pub stage: usize,
    pub index: usize,
}

impl Node<'_> {
    /// Of a constraint, the one on which a multiplier of this sign acts.
    pub fn side(self, constraint: u32, multiplier: f64) -> f64 {
        self.program.side(self.member, constraint as usize, multiplier)
    }

    /// Of a cut with this constant, from the multipliers of the sides and of other cuts.
    pub(super) fn cut_duals(
        self,
        constant: f64,
        mut sides: Vec<(u32, f64)>,
        parts: Parts,
    ) -> Arc<CutDuals> {
        // A multiplier on a side that does not exist is a rounding error.
        sides.retain(|&(k, y)| self.side(k, y).is_finite());
        let node = (self.stage as u32, self.index as u32);
        let mut duals = CutDuals { node, constant, rest: 0.0, sides, parts };
        duals.rest = constant - duals.sum(|k, y| self.side(k, y)).0;
        Arc::new(duals)
    }
}
