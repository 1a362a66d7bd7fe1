//! When a run is over, and what it may then claim.

use crate::Result;
use crate::certificate::{Certifier, View, conflict, ray};
use crate::master::State;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Optimal,
    /// The residuals are far below the tolerance, but one side of the proof is missing or loose.
    Converged {
        bound: bool,
        policy: bool,
    },
    /// One scenario by itself, or with None the scenarios together.
    Infeasible(Option<usize>),
    /// In one scenario's own variables, or with None in the shared ones.
    Unbounded(Option<usize>),
}

#[derive(Default)]
pub struct Judge {
    /// The first pass of the present stretch of small residuals.
    settled: Option<u64>,
    insisted: u64,
    /// The pass, the primal residual and the consensus at the last diagnosis.
    earlier: Option<(u64, f64, Vec<f64>)>,
    unbounded: Option<Verdict>,
}

impl Judge {
    /// The problem is unbounded if it is feasible at all, which is all that is left to find out.
    pub fn suspect_unbounded(&mut self, state: &State, scenario: Option<usize>) {
        self.unbounded.get_or_insert(Verdict::Unbounded(scenario));
        state.ignore_costs();
    }

    pub fn weigh(
        &mut self,
        view: View,
        certifier: &mut Certifier,
        pass: u64,
        tol: f64,
    ) -> Result<Option<Verdict>> {
        let mut verdict = None;
        if self.unbounded.is_none() {
            certifier.attend(view, pass)?;
            verdict = self.settle(view, certifier, pass, tol)?;
        } else if certifier.policy.is_none() {
            certifier.secure(view)?;
        }
        if verdict != Some(Verdict::Optimal)
            && self.conflicts(view, certifier, pass, verdict.is_some())?
        {
            return Ok(Some(Verdict::Infeasible(None)));
        }
        if self.unbounded.is_none() {
            return Ok(if certifier.is_closed() { Some(Verdict::Optimal) } else { verdict });
        }
        Ok(self.unbounded.filter(|_| certifier.policy.is_some() || view.residuals.primal < 1e-12))
    }

    /// Small residuals prove nothing, so the run goes on well past `tol`, and asks again and
    /// again for a proof, before it does without.
    fn settle(
        &mut self,
        view: View,
        certifier: &mut Certifier,
        pass: u64,
        tol: f64,
    ) -> Result<Option<Verdict>> {
        let residual = view.residuals.worst();
        if !certifier.is_closed() && residual <= (0.01 * tol).clamp(1e-11, 1e-6) {
            let since = *self.settled.get_or_insert(pass);
            let exhausted = pass >= since + 10 + if residual <= 1e-10 { 0 } else { since / 2 };
            if exhausted || pass >= self.insisted + 1 + (pass - since) / 2 {
                self.insisted = pass;
                certifier.insist(view)?;
            }
            let (bound, policy) = certifier.found;
            let hopeless = !bound || !policy || (residual <= 1e-10 && pass >= 2 * since + 50);
            if exhausted && hopeless && !certifier.is_closed() {
                return Ok(Some(Verdict::Converged { bound, policy }));
            }
            if exhausted && !hopeless && residual > 1e-10 {
                self.settled = None;
            }
        }
        if residual > tol {
            self.settled = None;
        }
        Ok(certifier.is_closed().then_some(Verdict::Optimal))
    }

    /// At passes far apart, and `at_end`, looks for the reason why a policy or a bound is still
    /// missing. Returns whether the scenarios conflict, and takes note of a ray.
    fn conflicts(
        &mut self,
        view: View,
        certifier: &mut Certifier,
        pass: u64,
        at_end: bool,
    ) -> Result<bool> {
        if !at_end && self.earlier.as_ref().is_some_and(|(last, ..)| pass < last + 4 + last / 2) {
            return Ok(false);
        }
        let residuals = view.residuals;
        let Some((_, primal, before)) =
            self.earlier.replace((pass, residuals.primal, residuals.consensus.clone()))
        else {
            return Ok(false);
        };
        if certifier.policy.is_none() && (at_end || residuals.primal > 0.7 * primal) {
            certifier.secure(view)?;
            if certifier.policy.is_none() && conflict(view, 20 + pass / 2)? {
                return Ok(true);
            }
        }
        let drift =
            residuals.consensus.iter().zip(before).map(|(now, before)| now - before).collect();
        if (at_end || !certifier.bound.is_finite()) && self.unbounded.is_none() && ray(view, drift)?
        {
            self.suspect_unbounded(view.state, None);
        }
        Ok(false)
    }
}
