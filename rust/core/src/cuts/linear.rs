//! One linear program solved to a verdict that has been checked, with fallbacks.

use super::parameters::{CLEAR_VIOLATION, LOOSEST, WIDENINGS};
use crate::oracle::simplex::{Basis, Program, Simplex};
use crate::oracle::{Backup, Outcome};
use crate::{Error, Result, Stop};

pub(super) enum Verdict {
    /// The answer is the simplex method's vertex.
    Solved,
    /// By this much, as the solver's `ray` proves.
    Infeasible(f64),
    /// An indication only.
    Unbounded,
}

#[derive(Default)]
pub(super) struct Solver {
    pub simplex: Simplex,
    pub ray: Vec<f64>,
    /// The calls whose first attempt failed.
    pub fallbacks: u64,
}

impl Solver {
    /// Without a `start` it goes on from the latest call, which must have had the same matrix.
    pub fn solve(
        &mut self,
        program: &Program,
        start: Option<&Basis>,
        backup: Option<&dyn Backup>,
        stop: &Stop,
    ) -> Result<Verdict> {
        let outcome = match start {
            Some(basis) => self.simplex.solve(program, basis, stop)?,
            None => self.simplex.solve_again(program, stop)?,
        };
        if let Some(verdict) = self.judge(program, outcome, CLEAR_VIOLATION) {
            return Ok(verdict);
        }
        self.fallbacks += u64::from(outcome == Outcome::Failed);
        // A state on the edge of the feasible set is only so exact, and a cut could not move it.
        // Wider bounds give a relaxation, whose cuts still hold.
        let mut basis = Basis::default();
        if outcome == Outcome::Infeasible {
            self.simplex.store(program, &mut basis);
        }
        for share in WIDENINGS {
            let widen = |bounds: &[f64], way: f64| -> Vec<f64> {
                let margin = |b: &f64| way * share * (b.abs().min(1e30) + program.floors.0);
                bounds.iter().map(|b| b + margin(b)).collect()
            };
            let (lower, upper) = (&widen(program.lower, -1.0), &widen(program.upper, 1.0));
            let feasibility = program.feasibility.max(share);
            let wider = &Program { lower, upper, feasibility, accuracy: LOOSEST, ..*program };
            let least = if share > 0.0 { 0.0 } else { CLEAR_VIOLATION };
            let mut outcome = self.simplex.solve(wider, &std::mem::take(&mut basis), stop)?;
            if outcome == Outcome::Failed
                && let Some(backup) = backup
                && let Some(places) = backup.basis(wider, stop)?
            {
                outcome = self.simplex.solve(wider, &Basis::of(places), stop)?;
            }
            if let Some(verdict) = self.judge(wider, outcome, least) {
                return Ok(verdict);
            }
        }
        Err(Error::Solve(
            "a stage's linear program could not be solved; look in the model for numbers of very \
             different sizes, or use AsyncSolver or ExtensiveSolver"
                .into(),
        ))
    }

    fn judge(&mut self, program: &Program, outcome: Outcome, least: f64) -> Option<Verdict> {
        match outcome {
            Outcome::Solved => Some(Verdict::Solved),
            Outcome::Unbounded => Some(Verdict::Unbounded),
            Outcome::Infeasible => {
                let violation = self.simplex.farkas(program, &mut self.ray)?;
                (violation > least * program.floors.0).then_some(Verdict::Infeasible(violation))
            }
            Outcome::Failed => None,
        }
    }
}
