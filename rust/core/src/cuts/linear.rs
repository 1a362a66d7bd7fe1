//! One linear program solved to a verdict that has been checked, with fallbacks.

use super::parameters::{CLEAR_VIOLATION, FEASIBILITY, LOOSEST, WIDENINGS};
use crate::linalg::Pattern;
use crate::oracle::simplex::{Basis, Columns, Program, Simplex, farkas};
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
    /// The share by which the latest call's bounds were widened.
    pub widening: f64,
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
        self.widening = 0.0;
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
            self.widening = share;
            let widen = |bounds: &[f64], way: f64| -> Vec<f64> {
                let margin = |b: &f64| way * share * (b.abs().min(1e30) + program.floors.0);
                bounds.iter().map(|b| b + margin(b)).collect()
            };
            let (lower, upper) = (&widen(program.lower, -1.0), &widen(program.upper, 1.0));
            let feasibility = program.feasibility.max(share);
            let wider = &Program { lower, upper, feasibility, accuracy: LOOSEST, ..*program };
            let least = if share > 0.0 { 0.0 } else { CLEAR_VIOLATION };
            let outcome =
                attempt(&mut self.simplex, wider, &std::mem::take(&mut basis), backup, stop)?;
            if let Some(verdict) = self.judge(wider, outcome, least) {
                return Ok(verdict);
            }
            if let Some(violation) = self.least_violation(wider, backup, stop)?
                && violation > CLEAR_VIOLATION * program.floors.0
            {
                return Ok(Verdict::Infeasible(violation));
            }
        }
        Err(Error::Solve(
            "a stage's linear program could not be solved; look in the model for numbers of very \
             different sizes, or use AsyncSolver or ExtensiveSolver"
                .into(),
        ))
    }

    /// After a call that was solved only within the tolerance: the violation that `ray` proves.
    pub fn conflict(&mut self, program: &Program) -> Option<f64> {
        self.simplex.has_conflict.then(|| self.simplex.farkas(program, &mut self.ray))?
    }

    /// By line, of the latest call: its ray if it had a `violation`.
    pub fn multipliers(&self, violation: Option<f64>) -> &[f64] {
        if violation.is_some() { &self.ray } else { &self.simplex.vertex.reduced }
    }

    /// A violation proved by `ray`, from the program for the least sum of the rows' violations. That
    /// always has a solution, so it gives a ray where the simplex method's own is too inexact.
    fn least_violation(
        &mut self,
        program: &Program,
        backup: Option<&dyn Backup>,
        stop: &Stop,
    ) -> Result<Option<f64>> {
        let (n, slacks) = (program.cost.len(), 2 * program.rows.lines());
        let (mut rows, mut entries) = (Pattern::empty(n + slacks), Vec::new());
        for row in 0..program.rows.lines() {
            let own = program.rows.line(row).iter().map(|&j| j as usize);
            rows.push_line(own.chain([n + 2 * row, n + 2 * row + 1]));
            entries.extend(program.entries[program.rows.span(row)].iter().chain(&[1.0, -1.0]));
        }
        let with = |bounds: &[f64], slack: f64| {
            [&bounds[..n], &vec![slack; slacks], &bounds[n..]].concat()
        };
        let elastic = &Program {
            columns: &Columns::of(&rows),
            rows: &rows,
            entries: &entries,
            cost: &with(&vec![0.0; n], 1.0),
            lower: &with(program.lower, 0.0),
            upper: &with(program.upper, f64::INFINITY),
            floors: (program.floors.0, 1.0),
            accuracy: FEASIBILITY,
            ..*program
        };
        let mut simplex = Simplex::default();
        if attempt(&mut simplex, elastic, &Basis::default(), backup, stop)? != Outcome::Solved {
            return Ok(None);
        }
        let prices = simplex.vertex.reduced[n + slacks..].iter().copied().enumerate();
        Ok(farkas(program, prices, &mut self.ray))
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

/// From this start, and if that fails from the backup's optimal basis.
fn attempt(
    simplex: &mut Simplex,
    program: &Program,
    start: &Basis,
    backup: Option<&dyn Backup>,
    stop: &Stop,
) -> Result<Outcome> {
    let outcome = simplex.solve(program, start, stop)?;
    if outcome == Outcome::Failed
        && let Some(backup) = backup
        && let Some(places) = backup.basis(program, stop)?
    {
        return simplex.solve(program, &Basis::of(places), stop);
    }
    Ok(outcome)
}
