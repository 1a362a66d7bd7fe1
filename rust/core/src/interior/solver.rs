//! The method as an oracle: started on the central path near an earlier answer, and stopped at the
//! accuracy that the call asks for.

use super::method::{Method, Workspace};
use super::parameters::*;
use super::{Layout, Point, Program, Residuals};
use crate::lp::Outcome;
use crate::model::residuals::Ranges;
use crate::model::tolerances::{EXTRA_ROUNDS, RANGE_ALLOWANCE, ROUNDING};
use crate::{Result, Stop};

#[derive(Default)]
pub struct Solver {
    /// The answer of the latest call that was solved.
    pub answer: Point,
    workspace: Workspace,
    work: f64,
}

/// Errors over what the call allows, so 1 is the limit.
struct Errors {
    residual: f64,
    all: f64,
    /// The same for what the gradient may hide, over the columns' ranges.
    range: f64,
    /// The objective less a lower bound on it.
    gap: f64,
}

impl Errors {
    fn of(method: &Method, found: &Residuals) -> Self {
        let (program, allowed) = (method.program, method.program.allowed_gap(found));
        let (residual, duality) =
            (found.primal.max(found.dual) / program.accuracy, found.duality_gap() / allowed);
        let (primal, all) = (found.primal / program.accuracy, residual.max(duality));
        let all = if program.is_lenient { primal.max(all.cbrt()) } else { all };
        // Far from the answer the gap is of no interest.
        let [hidden, terms] = match all <= ALLOWANCE {
            true => method.hidden_gain(&Ranges::new(
                found.largest[0],
                program.largest.0,
                program.floors,
                0.0,
            )),
            false => [f64::INFINITY, 0.0],
        };
        Self {
            residual,
            all,
            range: hidden / (RANGE_ALLOWANCE * allowed),
            gap: found.complementarity + found.priced + found.clamping + hidden + ROUNDING * terms,
        }
    }
}

impl Solver {
    /// Returns the outcome with the duality gap. Only `Solved` is checked against the KKT
    /// conditions; the other outcomes are indications.
    pub fn solve(
        &mut self,
        program: &Program,
        layout: &Layout,
        start: &Point,
        stop: &Stop,
    ) -> Result<(Outcome, f64)> {
        let mut found = (Outcome::Failed, 0.0);
        for (regularisation, start) in REGULARISATION.into_iter().zip([start, &Point::default()]) {
            self.workspace.regularisation = regularisation;
            let mut method = Method { program, layout, own: &mut self.workspace, stop };
            found = attempt(&mut method, start, &mut self.answer, &mut self.work)?;
            if found.0 != Outcome::Failed {
                break;
            }
        }
        Ok(found)
    }

    pub fn take_work(&mut self) -> f64 {
        std::mem::take(&mut self.work)
    }
}

fn attempt(
    method: &mut Method,
    start: &Point,
    answer: &mut Point,
    work: &mut f64,
) -> Result<(Outcome, f64)> {
    if !method.load(start) {
        return Ok((Outcome::Infeasible, 0.0));
    }
    if start.is_empty() {
        method.start_cold()?
    } else {
        method.start_warm(start)
    }
    let (mut least, mut gap, mut since) = (f64::INFINITY, 0.0, 0);
    let (mut outcome, mut least_products, mut length) = (Outcome::Failed, f64::INFINITY, 1.0);
    let (mut rescues, mut extra_rounds) = (if start.is_empty() { 0 } else { MAX_RESCUES }, 0);
    for iteration in 0..MAX_ITERATIONS {
        method.stop.check()?;
        let mut found = method.measure();
        if !found.duality_gap().is_finite() {
            break;
        }
        let errors = Errors::of(method, &found);
        let is_better =
            if least <= 1.0 { errors.all <= 1.0 && errors.gap < gap } else { errors.all < least };
        if is_better && found.largest[0].max(found.largest[1]) < FAR {
            since = if errors.all < 0.9 * least { iteration } else { since };
            (least, gap) = (errors.all, errors.gap);
            if least <= ALLOWANCE {
                method.write(answer);
            }
        }
        if let Some(indicated) = method.program.divergence(&found) {
            outcome = indicated;
            break;
        }
        // A point that is too near the boundary for its residuals can only creep.
        if length < JAMMED && errors.residual > ALLOWANCE && rescues > 0 {
            (rescues, since, least_products) = (rescues - 1, iteration, f64::INFINITY);
            method.centre(INFLATION * found.complementarity / method.degree());
            found = method.measure();
        } else if found.complementarity < 0.7 * least_products && least > ALLOWANCE {
            (least_products, since) = (found.complementarity, iteration);
        }
        let is_met = least <= 1.0 || errors.all <= 1.0;
        let is_over = match is_met {
            true => errors.range <= 1.0 || extra_rounds == EXTRA_ROUNDS,
            false => iteration >= since + if least <= ALLOWANCE { 2 } else { PATIENCE },
        };
        if is_over {
            break;
        }
        extra_rounds += usize::from(is_met);
        *work += method.layout.work;
        let Some(taken) = method.step(&found, 0.1 * method.program.allowed_gap(&found))? else {
            break;
        };
        length = taken;
    }
    Ok((if least <= ALLOWANCE { Outcome::Solved } else { outcome }, gap))
}
