//! Branch and cut on the first stage's integers, in one tree.
//!
//! The continuous method first solves the relaxation, and so fills the stores of cuts. A node then
//! gets the cheapest cuts that can settle it: those that are stored, then those of the scenarios'
//! linear programs, and only then those of their integer programs (Angulo, Ahmed and Dey, 2016).

mod heuristics;
mod master;
mod search;

use std::sync::atomic::Ordering::Relaxed;

use self::search::Search;
use super::lshaped::{LShaped, Pass};
use super::nested;
use super::parameters::branch_and_cut::{IDLE_PASSES, RELAXATION_TOL};
use super::record::Record;
use super::recourse::Recourse;
use super::subtrees::Subtrees;
use crate::{Error, Result};

pub(super) struct BranchAndCut {
    /// The relaxation's, and how many of its passes have found no cut. None once it is solved.
    relaxed: Option<(Record, u32)>,
    /// Unless the L-shaped method lends its own.
    recourse: Option<Recourse>,
    search: Search,
}

impl BranchAndCut {
    pub fn new(subtrees: &Subtrees, record: &Record) -> Self {
        let search = Search::new(subtrees);
        let tol = record.tol.max(RELAXATION_TOL);
        let relaxed = Record::new(tol, record.cost_scale, record.constant);
        Self { relaxed: Some((relaxed, 0)), recourse: None, search }
    }

    /// It grows for as long as the search goes on.
    pub fn steps(&self) -> u64 {
        self.search.steps
    }

    pub fn pass(&mut self, pass: &mut Pass, mut two_stage: Option<&mut LShaped>) -> Result<()> {
        let Self { relaxed, recourse, search } = self;
        let subtrees = pass.subtrees;
        if let Some((record, idle)) = relaxed {
            let Pass { cx, remote, stats, deadline, ref mut rng, .. } = *pass;
            let before = subtrees.new_cuts.load(Relaxed);
            let outcome = match &mut two_stage {
                Some(method) => {
                    method.pass(&mut Pass { subtrees, cx, remote, record, stats, rng, deadline })
                }
                None => nested::pass(subtrees, cx, remote, record, rng),
            };
            // The tree may succeed where the relaxation fails, since it tightens the cuts.
            let has_failed = matches!(outcome, Err(Error::Solve(_)));
            outcome.or_else(|error| if has_failed { Ok(()) } else { Err(error) })?;
            search.master.adopt(match &two_stage {
                Some(method) => method.master.model.clone(),
                None => subtrees.model(0, 0),
            });
            *idle += u32::from(subtrees.new_cuts.load(Relaxed) == before);
            pass.record.estimate = record.estimate;
            pass.record.raise_bound(record.bound);
            // Cuts from integer programs can lift the bound above the relaxation's optimum.
            let is_solved = record.is_settled() || record.bound >= record.value;
            let has_policy = record.value.is_finite();
            record.policy.iter().for_each(|policy| search.fractional.clone_from(&policy.x));
            if is_solved || has_failed || *idle >= IDLE_PASSES && pass.record.bound.is_finite() {
                *relaxed = None;
            } else if !has_policy {
                return Ok(());
            }
        }
        let recourse = match two_stage {
            Some(method) => &mut method.recourse,
            None => recourse.get_or_insert_with(|| Recourse::new(subtrees)),
        };
        search.try_waiting(pass, recourse)?;
        if !pass.record.is_settled() && search.wants_candidate(pass, recourse) {
            search.try_candidates(pass, recourse)?;
        }
        if relaxed.is_none() { search.explore(pass, recourse) } else { Ok(()) }
    }
}
