//! What happens when the simplex method fails: it starts again from another solver's optimal basis.
//! So every answer passes the same check, whoever found it.

use super::program::{Basis, Outcome, Program, VarStatus};
use super::simplex::Simplex;
use crate::{Result, Stop};

/// Another simplex code, for the programs on which rph's own fails.
pub trait Fallback: Send + Sync {
    /// An optimal basis of the program without its proximal terms, if it finds one.
    fn basis(&self, program: &Program, stop: &Stop) -> Result<Option<Vec<VarStatus>>>;
}

impl Simplex {
    /// As [`solve`](Self::solve), and whether it had to ask the `fallback`.
    pub fn solve_or_fail_over(
        &mut self,
        program: &Program,
        start: &Basis,
        fallback: Option<&dyn Fallback>,
        stop: &Stop,
    ) -> Result<(Outcome, bool)> {
        let outcome = self.solve(program, start, stop)?;
        let Some(fallback) = fallback.filter(|_| outcome == Outcome::Failed) else {
            return Ok((outcome, false));
        };
        match fallback.basis(program, stop)? {
            Some(statuses) => Ok((self.solve(program, &Basis::of(statuses), stop)?, true)),
            None => Ok((outcome, true)),
        }
    }
}
