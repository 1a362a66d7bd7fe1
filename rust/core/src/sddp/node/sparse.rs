//! A node's program under the sparse simplex method, with all the checks and the recovery that
//! Benders decomposition has.

use super::Context;
use crate::Result;
use crate::benders::node as checked;
use crate::lp::{Basis, Bordered, OwnedProgram, Program, largest_bound_of};
use crate::sddp::parameters::{ACCURACY, FEASIBILITY};

#[derive(Default)]
pub(super) struct Sparse {
    pub solver: checked::Solver,
    /// That of the latest call, unless rows have been dropped or entries changed since.
    program: Option<OwnedProgram>,
    pub basis: Basis,
}

impl Sparse {
    pub fn starting_from(basis: Basis) -> Self {
        Self { basis, ..Self::default() }
    }

    /// The next call has to factorise its basis.
    pub fn forget_factors(&mut self) {
        self.program = None;
    }

    /// The violation if the program is infeasible, and whether it had to be confined to a box of
    /// this size.
    pub fn solve(&mut self, lp: &Bordered, cx: Context, size: f64) -> Result<(Option<f64>, bool)> {
        let (known, n) = (self.program.take(), lp.cost.len());
        let resumes = known.is_some() && self.solver.simplex.can_resume(&self.basis);
        let owned = match known.filter(|own| own.lower.len() == lp.lower.len()) {
            Some(mut own) => {
                own.cost.copy_from_slice(&lp.cost);
                own.lower.copy_from_slice(&lp.lower);
                own.upper.copy_from_slice(&lp.upper);
                own
            }
            None => lp.whole()?,
        };
        let largest_bound = largest_bound_of(lp.lower[..n].iter().chain(&lp.upper[..n]));
        let program = &Program { largest_bound, ..owned.unit_view(FEASIBILITY, ACCURACY) };
        let cx = checked::Context {
            fallback: cx.fallback,
            mip_solver: None,
            integer: None,
            stop: cx.stop,
            accuracy: ACCURACY,
            slack: 0.0,
            box_size: (size, size),
            keeps_duals: false,
        };
        let found = self.solver.solve(cx, program, (!resumes).then_some(&self.basis), n, size)?;
        if found == (None, false) {
            self.solver.simplex.store(program, &mut self.basis);
            self.program = Some(owned);
        }
        Ok(found)
    }
}
