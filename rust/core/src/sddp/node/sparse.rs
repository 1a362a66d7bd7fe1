//! A node's program under the sparse simplex method, with all the checks and the recovery that
//! Benders decomposition has.

use super::{Context, Workspace};
use crate::benders::node as checked;
use crate::linalg::dense;
use crate::lp::{Basis, Bordered, OwnedProgram, Program, largest_bound_of};
use crate::sddp::parameters::{ACCURACY, FEASIBILITY, TINY_WEIGHT};
use crate::{Error, Result};

pub(super) enum Verdict {
    /// With a lower bound, which is -∞ if the program had to be confined to a box.
    Solved(f64),
    /// By this much, with the ray for reduced costs.
    Infeasible(f64),
}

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

    /// `size` is that of the box for an unbounded program. The answer goes into the workspace.
    ///
    /// Cuts with huge slopes leave θ tiny entries, on which no method can pivot. So a program that
    /// fails, or seems unbounded, is tried again with the objective and θ in larger units.
    pub fn solve(
        &mut self,
        lp: &Bordered,
        cx: Context,
        size: f64,
        space: &mut Workspace,
    ) -> Result<Verdict> {
        let (theta, mut found) = (lp.width - 1, self.in_these_units(lp, cx, size, space));
        for power in [0.5, 1.0] {
            let is_failure = matches!(found, Err(Error::Solve(_)));
            if !is_failure && !matches!(found, Ok(Verdict::Solved(f64::NEG_INFINITY))) {
                break;
            }
            let weights = lp.border.chunks_exact(lp.width).map(|row| row[theta]);
            let least = weights.filter(|weight| *weight > 0.0).fold(1.0, f64::min);
            if !is_failure && least > TINY_WEIGHT {
                break;
            }
            let (unit, mut scaled) = ((-power * least.log2()).round().exp2(), lp.clone());
            scaled.border.chunks_exact_mut(lp.width).for_each(|row| row[theta] *= unit);
            scaled.cost.iter_mut().for_each(|cost| *cost /= unit);
            scaled.cost[theta] = 1.0;
            found = self.in_these_units(&scaled, cx, size, space);
            self.forget_factors();
            if let Ok(Verdict::Solved(bound)) = &mut found {
                (*bound, space.values[theta]) = (*bound * unit, space.values[theta] * unit);
                space.reduced.iter_mut().for_each(|slope| *slope *= unit);
            }
        }
        found
    }

    fn in_these_units(
        &mut self,
        lp: &Bordered,
        cx: Context,
        size: f64,
        space: &mut Workspace,
    ) -> Result<Verdict> {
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
        let (violation, is_boxed) =
            self.solver.solve(cx, program, (!resumes).then_some(&self.basis), n, size)?;
        let solver = &mut self.solver;
        space.scratch.work += solver.simplex.take_work() as usize / 3;
        space.fallbacks += std::mem::take(&mut solver.fallbacks);
        solver.multipliers(violation.is_some()).clone_into(&mut space.reduced);
        if let Some(violation) = violation {
            return Ok(Verdict::Infeasible(violation));
        }
        space.is_relaxed = solver.widening > 0.0 || solver.simplex.has_conflict;
        space.values.clone_from(&solver.simplex.vertex.values);
        if is_boxed {
            return Ok(Verdict::Solved(f64::NEG_INFINITY));
        }
        solver.simplex.store(program, &mut self.basis);
        self.program = Some(owned);
        Ok(Verdict::Solved(dense::dot(&lp.cost, &space.values) - solver.simplex.vertex.gap))
    }
}
