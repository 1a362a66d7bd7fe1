//! When to value the policy, and when to end.

use super::{Ending, Run, Settings};
use crate::Result;
use crate::sddp::node::Context;
use crate::sddp::parameters::*;
use crate::sddp::worker::Trial;

impl Run {
    /// Values the policy of a run that a limit has ended. That may yet prove it optimal.
    pub fn conclude(&mut self, cx: Context) -> Result<()> {
        let budget = SMALL_WORK.max(LIMIT_SHARE * self.training.log.work);
        let is_exact = self.is_current && self.estimate.is_some_and(|own| own.paths == 0);
        if is_exact || !self.bound().is_finite() {
            return Ok(());
        }
        // The time may run out during a long walk, which then leaves nothing.
        if self.training.graph.measure.is_neutral() && self.walk_work > SMALL_WORK {
            self.sample(budget, cx)?;
        }
        match self.walk_work <= LIMIT_WALK * budget {
            true => self.walk(LONGEST_WALK, cx).map(drop),
            false if self.may_merge() => self.walk(budget, cx).map(drop),
            false => self.prove(1.0, cx),
        }
    }

    /// A run that could end without a proof goes on while one is within reach.
    pub(super) fn check(&mut self, cx: Context) -> Result<()> {
        if !self.bound().is_finite() {
            return Ok(());
        }
        let allowed = self.settings.tol * self.bound().abs();
        let growth = self.effort.growth(allowed, self.training.graph.states());
        self.prove(growth.min(PROOF_GROWTH.1), cx)?;
        if self.ending.is_some() || self.awaits_proof() {
            return Ok(());
        }
        self.check_cuts(cx)?;
        if self.training.graph.has_integers() {
            return self.end_with_integers(cx);
        }
        if matches!(self.ending, Some(Ending::Shown | Ending::Settled)) {
            let is_neutral = self.training.graph.measure.is_neutral();
            let most = self.patience().max(CHECK_GROWTH * self.training.log.work);
            self.effort.patience.get_or_insert(most);
            if !self.awaits_proof() && !is_neutral {
                self.prove(1.0, cx)?;
            }
            if self.awaits_proof() && !matches!(self.ending, Some(Ending::Proved)) {
                self.ending = None;
            }
        }
        Ok(())
    }

    fn awaits_proof(&self) -> bool {
        let log = &self.training.log;
        let by_passes = log.work * PROOF_PASSES / log.records.len() as f64;
        self.effort
            .patience
            .is_some_and(|most| self.can_prove() && self.forecast() <= most.min(by_passes))
    }

    /// Whether the tree is too large to walk, unless its paths meet.
    fn may_merge(&self) -> bool {
        let graph = &self.training.graph;
        graph.has_integers() && !graph.is_cyclic && self.walk_work > WALK_WORK
    }

    /// Cuts need not converge here, so a bound that has settled says nothing of the gap.
    fn end_with_integers(&mut self, cx: Context) -> Result<()> {
        if self.ending.is_some() && self.may_merge() {
            let ending = self.ending.take();
            match self.walk(MERGING_WALK.1.max(MERGING_WALK.0 * self.training.log.work), cx)? {
                Some(trials) => self.go_on(trials, false),
                None => self.ending = ending,
            }
        }
        if matches!(self.ending, Some(Ending::Settled)) && !self.may_be_closed() {
            self.ending = Some(Ending::Stalled);
        }
        Ok(())
    }

    /// Whether the near end of the policy's interval is within the tolerance.
    fn may_be_closed(&self) -> bool {
        let most = self.bound() + self.settings.tol * self.bound().abs();
        self.estimate.is_some_and(|own| own.objective - own.error <= most)
    }

    /// Of the policy that follows the cuts.
    fn check_cuts(&mut self, cx: Context) -> Result<()> {
        let (Settings { tol, insists, .. }, log) = (self.settings, &self.training.log);
        let (is_neutral, work) = (self.training.graph.measure.is_neutral(), log.work);
        let least = match insists {
            true if is_neutral => STANDSTILL * tol,
            true => tol,
            false => (SLOW_PASS * log.passes() as f64).min(SLOW_WORK * work) / 2.0,
        };
        let is_settled = log.passes() >= MIN_PASSES && log.gain() <= least;
        let is_cheap = work < PATIENCE.0 && log.passes() < PATIENCE.1;
        // A bound that is still rising speaks of paths that a sample may miss.
        let is_steady = log.gain() <= STEADY * tol;
        let is_idle = self.cuts_before == Some(self.cuts_made());
        let (has_integers, is_early) =
            (self.training.graph.has_integers(), work < EVIDENCE_WORK && log.passes() < PATIENCE.1);
        if self.may_merge() && work >= 2.0 * self.last_try {
            self.last_try = work;
            if let Some(trials) = self.walk(SMALL_WORK.max(MERGING_WALK.0 * work), cx)? {
                self.go_on(trials, false);
                return Ok(());
            }
        }
        if self.walk_work <= WALK_WORK {
            if is_settled || self.walk_work <= (work - self.last_walk).max(0.05 * SMALL_WORK) {
                let Some(trials) = self.walk(LONGEST_WALK, cx)? else { return Ok(()) };
                self.last_walk = work;
                let is_hopeless = has_integers && !is_cheap && (!insists || work > PROOF_WORK);
                if is_settled
                    && (is_hopeless || !insists && work > PROOF_WORK && self.gap().is_finite())
                {
                    self.ending.get_or_insert(Ending::Settled);
                }
                self.go_on(trials, is_idle);
                // Walks alone converge in finitely many, whatever the draws miss.
                self.next_check = if is_settled { work } else { self.next_check };
            }
            return Ok(());
        }
        if is_early {
            return Ok(());
        }
        if !is_neutral {
            self.ending = is_settled.then_some(Ending::Settled);
            return Ok(());
        }
        if !is_settled {
            let glance = GLANCE_SHARE * work;
            if glance < MIN_PATHS.0 as f64 * self.path_work().0 {
                return Ok(());
            }
            let trials = self.sample(glance, cx)?;
            if !(is_steady && self.estimate.is_some_and(|own| self.gap_within(0.0, own) <= tol)) {
                self.training.revisit(trials);
                return Ok(());
            }
        }
        let trials = self.sample(EVIDENCE_WORK.max(FINAL_SHARE * work), cx)?;
        let Some(own) = self.estimate else { return Ok(()) };
        let is_due = insists && !(has_integers && work > PROOF_WORK);
        let persists = if self.may_be_closed() { is_cheap && !is_idle } else { is_due || is_cheap };
        if self.gap() <= tol {
            self.ending = Some(Ending::Shown);
        } else if is_settled && (own.objective.is_finite() || has_integers) && !persists {
            self.ending = Some(Ending::Settled);
        } else {
            self.go_on(trials, is_idle && is_settled);
        }
        Ok(())
    }

    /// After a valuation that left a gap.
    fn go_on(&mut self, trials: Vec<Trial>, is_idle: bool) {
        if self.ending.is_none() && is_idle && std::mem::replace(&mut self.training.is_exact, true)
        {
            self.ending = Some(Ending::Stalled);
        }
        self.cuts_before = Some(self.cuts_made());
        self.training.revisit(trials);
    }

    fn cuts_made(&self) -> u64 {
        self.training.workers.iter().map(|worker| worker.cuts_added).sum()
    }
}
