//! Branch and cut on the first stage's integers, in one tree.
//!
//! The continuous method first solves the relaxation, and so fills the stores of cuts. A node then
//! gets the cheapest cuts that can settle it: those that are stored, then those of the scenarios'
//! linear programs, and only then those of their integer programs (Angulo, Ahmed and Dey, 2016).

mod heuristics;
mod master;
mod search;

use self::search::Search;
use super::best::Best;
use super::graph::Graph;
use super::nested;
use super::parameters::branch_and_cut::{IDLE_PASSES, RELAXATION_TOL};
use super::pass::Pass;
use super::two_stage::{LShaped, Recourse};
use crate::{Error, Result};

pub struct BranchAndCut {
    /// The relaxation's, and how many of its passes have found no cut. None once it is solved.
    relaxed: Option<(Best, u32)>,
    /// Unless the L-shaped method lends its own.
    recourse: Option<Recourse>,
    search: Search,
}

impl BranchAndCut {
    pub fn new(graph: &Graph, best: &Best) -> Self {
        let search = Search::new(graph);
        let tol = best.tol.max(RELAXATION_TOL);
        let relaxed = Best::new(tol, best.cost_scale, best.constant);
        Self { relaxed: Some((relaxed, 0)), recourse: None, search }
    }

    /// It grows for as long as the search goes on.
    pub fn steps(&self) -> u64 {
        self.search.steps
    }

    pub fn pass(&mut self, pass: &mut Pass, mut two_stage: Option<&mut LShaped>) -> Result<()> {
        let Self { relaxed, recourse, search } = self;
        let nodes = pass.walk.nodes;
        if let Some((best, idle)) = relaxed {
            let before = nodes.new_cuts();
            let relaxed_pass = &mut Pass { best, rng: pass.rng, ..*pass };
            let outcome = match &mut two_stage {
                Some(method) => method.pass(relaxed_pass),
                None => nested::pass(relaxed_pass),
            };
            // The tree may succeed where the relaxation fails, since it tightens the cuts.
            let has_failed = matches!(outcome, Err(Error::Solve(_)));
            outcome.or_else(|error| if has_failed { Ok(()) } else { Err(error) })?;
            search.master.adopt(match &two_stage {
                Some(method) => method.master.model.clone(),
                None => nodes.model(pass.root()).clone(),
            });
            *idle += u32::from(nodes.new_cuts() == before);
            pass.best.estimate = best.estimate;
            pass.best.raise_bound(best.bound);
            // Cuts from integer programs can lift the bound above the relaxation's optimum.
            let is_solved = best.is_settled() || best.bound >= best.value;
            let has_policy = best.value.is_finite();
            best.policy.iter().for_each(|policy| search.fractional.clone_from(&policy.x));
            if is_solved || has_failed || *idle >= IDLE_PASSES && pass.best.bound.is_finite() {
                *relaxed = None;
            } else if !has_policy {
                return Ok(());
            }
        }
        let recourse = match two_stage {
            Some(method) => &mut method.recourse,
            None => recourse.get_or_insert_with(|| Recourse::new(&nodes.graph)),
        };
        search.try_waiting(pass, recourse)?;
        if !pass.best.is_settled() && search.wants_candidate(pass, recourse) {
            search.try_candidates(pass, recourse)?;
        }
        if relaxed.is_none() { search.explore(pass, recourse) } else { Ok(()) }
    }
}
