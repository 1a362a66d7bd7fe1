//! How much of a run goes to the proof.

use crate::sddp::parameters::*;
use crate::sddp::training::Log;

#[derive(Clone, Copy)]
struct Attempt {
    paths: f64,
    work: f64,
    /// Of the best proof over the lower bound.
    excess: f64,
}

#[derive(Default)]
pub(in crate::sddp) struct Effort {
    attempts: Vec<Attempt>,
    pub spent: f64,
    /// The run's work up to which it waits for a proof, from when it could first have ended.
    pub patience: Option<f64>,
}

impl Effort {
    /// The paths of an attempt that is due, and the work at which it gives up. It is at least `growth`
    /// times the one before. `useful` is an excess at which a proof would be of use, by `patience`.
    pub fn due(
        &self,
        log: &Log,
        (useful, patience): (f64, f64),
        growth: f64,
        states: usize,
    ) -> Option<(usize, f64)> {
        let (work, passes) = (log.work, log.passes().max(1) as f64);
        // No proof is near while the bound rises fast, or a box has more corners than there are paths.
        let is_ripe = log.gain() <= PROOF_GAIN;
        let is_untried = self.spent < EVIDENCE_WORK && (states as f64).exp2() <= passes;
        let is_near = self.forecast(useful, states) <= patience.max(PROOF_HORIZON * work);
        let (is_promising, pass) = (is_ripe && (is_untried || is_near), work / passes);
        let credit = PROOF_SHARES[usize::from(is_promising)] * work - self.spent;
        let credit =
            self.attempts.last().map_or(credit, |last| credit.min(PROOF_GROWTH.2 * last.work));
        let paths = match self.attempts.last() {
            Some(last) if credit >= growth * last.work => {
                last.paths * (credit / last.work).powf(0.8)
            }
            None if credit >= INNER_SOLVE * pass => credit / (INNER_SOLVE * pass),
            _ => return None,
        };
        let room = PROOF_SHARES[2] * work - self.spent;
        Some((paths.min(1e9).ceil() as usize, room.min(2.0 * credit)))
    }

    /// One that ran out of work is repeated with more, on fewer paths.
    pub fn note(&mut self, paths: usize, budget: &super::Budget, has_failed: bool, excess: f64) {
        let paths = paths as f64 / if has_failed && budget.is_spent() { 2.0 } else { 1.0 };
        self.attempts.push(Attempt { paths, work: budget.work, excess });
        self.spent += budget.work;
    }

    /// The work of the passes by which the excess may be down to this.
    pub fn forecast(&self, excess: f64, states: usize) -> f64 {
        let next = self
            .attempts
            .last()
            .map_or(f64::INFINITY, |last| last.work * self.growth(excess, states));
        (self.spent + next) / PROOF_SHARES[1]
    }

    /// By how much an attempt must be larger than the last, to bring the excess down to this.
    ///
    /// An interpolation on n points errs by about n^(-2/states). It may do better, as where the
    /// function is piecewise linear, so the rate of the latest attempts counts if it is higher.
    pub fn growth(&self, excess: f64, states: usize) -> f64 {
        let Some(last) = self.attempts.last().filter(|last| last.excess.is_finite()) else {
            return f64::INFINITY;
        };
        let mut earlier =
            self.attempts.iter().rev().skip(1).take(2).filter(|own| own.excess.is_finite());
        let seen = earlier.next_back().map_or(0.0, |own| {
            (own.excess / last.excess).ln() / (last.work / own.work).ln().max(1.0)
        });
        let usual = 2.0 / states.max(1) as f64;
        let rate = seen.min(FASTEST_PROOF * usual).max(usual).min(2.0);
        PROOF_GROWTH.0 * (last.excess / excess).powf(1.0 / rate).max(1.0)
    }
}
