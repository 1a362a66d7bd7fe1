//! Which method answers a call, and which come after it if it fails.

mod linear;

use super::Prepared;
use super::memory::Memory;
use crate::interior;
use crate::linalg::Analysis;
use crate::lp::{Basis, Fallback, Proximal, Simplex};
use crate::oracle::alm::{self, Point};
use crate::oracle::scaled::Scaled;
use crate::oracle::{Call, Kind, Outcome, conic};
use crate::{Result, Stop};

/// A program with so many entries may be faster by an interior point, even without cones.
const LARGE: usize = 2_000;
/// The other methods may take the work of so many of its iterations.
const BUDGET: f64 = 150.0;

#[derive(Default)]
pub(super) struct Solvers {
    pub simplex: Simplex,
    pub proximal: Vec<Proximal>,
    pub slopes: Vec<f64>,
    alm: alm::Solver,
    copy: Point,
    interior: interior::Solver,
}

/// One call on its way. A certificate leaves the next step its start.
///
/// Each `try_` method returns whether the call is answered.
pub(super) struct Route<'a> {
    pub family: &'a Prepared,
    pub scaled: &'a Scaled<'a>,
    pub call: &'a mut Call,
    pub memory: &'a mut Memory,
    pub solvers: &'a mut Solvers,
    pub fallback: Option<&'a dyn Fallback>,
    pub stop: &'a Stop,
    /// The work at which the method in hand gives up.
    pub budget: f64,
}

impl Route<'_> {
    pub fn follow(&mut self) -> Result<()> {
        let cones = &self.scaled.programs.cones;
        let is_answered = if !cones.is_empty() || self.memory.prefers_interior {
            self.try_interior()? || cones.is_empty() && self.try_active_set(f64::INFINITY)?
        } else {
            self.try_within_budget()?
        };
        if is_answered {
            return Ok(());
        }
        self.call.answer.fell_back = true;
        let conic::Solution { outcome, x, multipliers, .. } = self.ask_clarabel()?;
        if outcome == Outcome::Solved && self.call.kind == Kind::Step {
            self.remember_step(&x);
            if cones.is_empty() {
                self.memory.point.restart_from(self.scaled, &x, &multipliers);
            } else {
                self.memory.start = interior::Point { x, multipliers };
            }
        }
        Ok(())
    }

    pub fn ask_clarabel(&mut self) -> Result<conic::Solution> {
        let solution = conic::solve(self.scaled, self.stop)?;
        self.call.answer.work += solution.work;
        self.call.answer.fell_back |= solution.retried;
        match solution.outcome {
            Outcome::Solved => {
                self.scaled.report(&solution.x, &solution.prox_slopes, solution.gap, self.call);
                self.scaled.report_residuals(&solution.x, &solution.multipliers, self.call);
            }
            other => self.call.answer.outcome = other,
        }
        Ok(solution)
    }

    /// Takes an outcome that is not proved, if at worst it costs the run one bound or policy, or
    /// leads to a step with a proximal term.
    pub fn accepts(&mut self, outcome: Outcome) -> bool {
        self.call.answer.outcome = outcome;
        match (outcome, self.call.kind) {
            (Outcome::Unbounded, Kind::Bound) | (Outcome::Infeasible, Kind::Policy | Kind::Ray) => {
                true
            }
            (Outcome::Unbounded, Kind::Step)
                if self.call.weight.is_empty() && self.call.wanted > 0 =>
            {
                self.call.answer.outcome = Outcome::Failed;
                true
            }
            _ => false,
        }
    }

    /// The work of the active-set methods cannot be foreseen, and that of an interior point can. So
    /// on a large program they get a few times the latter, and then lose their turn for good.
    fn try_within_budget(&mut self) -> Result<bool> {
        let is_large = self.scaled.programs.matrix.count() >= LARGE;
        let Some(layout) = is_large.then(|| self.family.layout()).flatten() else {
            return self.try_active_set(f64::INFINITY);
        };
        let budget = self.call.answer.work + BUDGET * layout.work;
        if self.try_active_set(budget)? {
            return Ok(true);
        }
        self.memory.prefers_interior = self.call.answer.work >= budget;
        Ok(self.try_interior()? || self.try_active_set(f64::INFINITY)?)
    }

    /// By the simplex or the augmented Lagrangian method, until the call's work reaches `budget`.
    fn try_active_set(&mut self, budget: f64) -> Result<bool> {
        self.budget = budget;
        if self.scaled.programs.hessian.count() > 0 {
            return self.try_alm(f64::INFINITY);
        }
        if self.call.solved.is_some() {
            self.settle_in()?;
        }
        if !self.call.weight.is_empty() && !self.call.may_approximate {
            return self.try_alm(f64::INFINITY);
        }
        // After earlier decisions, the centre may be feasible only at a high price.
        let is_root = self.call.fixed.is_empty() && !self.call.weight.is_empty();
        if self.call.kind == Kind::Policy && is_root && self.try_center()? {
            return Ok(true);
        }
        let allowance = self.memory.alm_allowance;
        if self.call.kind == Kind::Step && !self.call.weight.is_empty() && allowance > 0.0 {
            if self.try_alm(allowance)? {
                return Ok(true);
            }
            self.memory.give_up_alm();
        }
        self.try_simplex()
    }

    fn work_left(&self) -> f64 {
        self.budget - self.call.answer.work
    }

    fn try_alm(&mut self, most_work: f64) -> Result<bool> {
        let (scaled, programs) = (self.scaled, self.scaled.programs);
        let analyse = || Analysis::new(&programs.matrix, &programs.hessian).ok();
        let Some(analysis) = self.family.analysis.get_or_init(analyse) else { return Ok(false) };
        let is_step = self.call.kind == Kind::Step;
        if is_step && most_work.is_finite() {
            // For the simplex method, in case this attempt is given up.
            self.memory.basis = self.memory.start_basis(false).into_owned();
        }
        let mut point =
            std::mem::take(if is_step { &mut self.memory.point } else { &mut self.solvers.copy });
        if !is_step {
            point.copy_from(&self.memory.point);
        }
        let most_work = most_work.min(self.work_left());
        let found = self.solvers.alm.solve(scaled, analysis, &mut point, most_work, self.stop);
        self.call.answer.work += self.solvers.alm.take_work();
        let (outcome, gap) = found?;
        if outcome != Outcome::Solved {
            return Ok(self.accepts(outcome));
        }
        scaled.report(point.x(programs), &[], gap, self.call);
        scaled.report_residuals(point.x(programs), point.multipliers(), self.call);
        if is_step {
            self.remember_step(point.x(programs));
        }
        *(if is_step { &mut self.memory.point } else { &mut self.solvers.copy }) = point;
        Ok(true)
    }

    fn try_interior(&mut self) -> Result<bool> {
        let (scaled, solver) = (self.scaled, &mut self.solvers.interior);
        let Some(layout) = self.family.layout() else { return Ok(false) };
        let (outcome, gap) =
            solver.solve(&scaled.conic_program(), layout, &self.memory.start, self.stop)?;
        self.call.answer.work += solver.take_work();
        if outcome != Outcome::Solved {
            return Ok(self.accepts(outcome));
        }
        scaled.report(&solver.answer.x, &[], gap, self.call);
        scaled.report_residuals(&solver.answer.x, &solver.answer.multipliers, self.call);
        if self.call.kind == Kind::Step {
            self.memory.start.clone_from(&solver.answer);
        }
        Ok(true)
    }

    /// Of a step that took its proximal term exactly, and so left no basis.
    fn remember_step(&mut self, x: &[f64]) {
        let Scaled { programs, weight, center, .. } = self.scaled;
        let shared = &programs.listed[..self.call.weight.len()];
        self.memory.latest.clear();
        self.memory.latest.extend(shared.iter().map(|&j| (x[j], weight[j] * (x[j] - center[j]))));
        self.memory.basis = Basis::default();
    }
}
