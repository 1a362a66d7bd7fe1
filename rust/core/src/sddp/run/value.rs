//! The three ways to value a policy: a walk of the whole tree, a simulation, and an inner
//! approximation.

use std::time::Instant;

use rand::RngCore;
use rayon::prelude::*;

use super::{Ending, Run, Settings};
use crate::runtime::{objective_noise, relative_gap};
use crate::sddp::node::Context;
use crate::sddp::parameters::*;
use crate::sddp::policy::Policy;
use crate::sddp::proof::{self, Budget};
use crate::sddp::stage::Stage;
use crate::sddp::training::Training;
use crate::sddp::valuation::{self, Estimate, Valued};
use crate::sddp::worker::Trial;
use crate::{Error, Result};

impl Run {
    /// The better of the proof and the latest valuation, if that is of the present cuts or `may_be_old`.
    /// With it come its gap, and whether it is of the proof's policy.
    ///
    /// The cuts' policy is usually the better one. So with nothing else to go by, the proof's is
    /// taken only if it is known to be good.
    pub fn claim(&self, may_be_old: bool) -> Option<(Estimate, f64, bool)> {
        let valued = self.estimate.filter(|_| self.is_current || may_be_old);
        let valued = valued.map(|own| (own, self.gap(), false));
        let most = valued.map_or(WIDEST_PROOF, |own| own.1).max(self.settings.tol);
        let proved = self.proved().map(|own| (own, self.gap_within(0.0, own), true));
        let is_exact = |own: &(Estimate, f64, bool)| own.0.paths == 0 && own.1 <= self.settings.tol;
        valued.filter(is_exact).or(proved.filter(|own| own.1 <= most)).or(valued)
    }

    /// Whether the latest valuation was a simulation.
    pub fn is_sampled(&self) -> bool {
        self.estimate.is_some_and(|own| own.paths > 0)
    }

    fn proved(&self) -> Option<Estimate> {
        let objective = self.proof.as_ref()?.value;
        Some(Estimate { objective, error: 0.0, magnitude: objective.abs(), paths: 0 })
    }

    /// Makes an inner approximation, if one that is `growth` times the one before is due.
    pub(super) fn prove(&mut self, growth: f64, cx: Context) -> Result<()> {
        let (Training { graph, log, .. }, bound) = (&self.training, self.bound());
        let reached = match self.estimate {
            Some(own) if own.objective.is_finite() => self.gap(),
            _ if graph.measure.is_neutral() => log.gain(),
            _ => WIDEST_PROOF,
        };
        let useful = reached.max(self.settings.tol).min(WIDEST_PROOF) * bound.abs();
        let patience = if graph.measure.is_neutral() { self.patience() } else { PROOF_WORK };
        let due = self.effort.due(log, (useful, patience), growth, graph.states());
        if let Some((paths, most)) = due.filter(|_| self.can_prove()) {
            let (began, budget) = (Instant::now(), &mut Budget { most, ..Budget::default() });
            let found = proof::attempt(&mut self.training, paths, budget, cx);
            self.proof_seconds += began.elapsed().as_secs_f64();
            self.valuation_solves += budget.solves;
            let known = self.proved().map_or(f64::INFINITY, |own| own.objective);
            let has_failed = !matches!(found, Ok(Some(_)));
            let value = match found? {
                Some(proof) if proof.value < known => self.proof.insert(proof).value,
                _ => known,
            };
            self.effort.note(paths, budget, has_failed, (value - bound).abs());
        }
        if self.proved().is_some_and(|own| self.gap_within(0.0, own) <= self.settings.tol) {
            self.ending = Some(Ending::Proved);
        }
        Ok(())
    }

    pub(super) fn patience(&self) -> f64 {
        match (self.settings.insists, self.training.graph.measure.is_neutral()) {
            (false, _) => PROOF_PATIENCE.0,
            (true, true) => PROOF_PATIENCE.1,
            (true, false) => PROOF_PATIENCE.2,
        }
    }

    pub(super) fn can_prove(&self) -> bool {
        let graph = &self.training.graph;
        !graph.has_integers()
            && graph.states() <= MOST_PROVED_STATES
            && self.walk_work > EVIDENCE_WORK
    }

    /// The work of the passes by which a proof may have come within the tolerance.
    pub(super) fn forecast(&self) -> f64 {
        self.effort.forecast(self.settings.tol * self.bound().abs(), self.training.graph.states())
    }

    /// From the bound to the far end of the latest estimate's interval.
    pub(super) fn gap(&self) -> f64 {
        self.estimate.map_or(f64::INFINITY, |own| self.gap_within(own.error, own))
    }

    /// A value below the bound is just as far off: the sample, or the solves, must be in error.
    pub(super) fn gap_within(&self, error: f64, estimate: Estimate) -> f64 {
        let (Settings { tol, cost_unit, .. }, bound) = (self.settings, self.bound());
        let zero = objective_noise(estimate.magnitude * cost_unit, cost_unit, tol) / cost_unit;
        relative_gap(bound + ((estimate.objective - bound).abs() + error), bound, zero)
    }

    fn policy(&self) -> Result<Policy> {
        Policy::new(self.training.graph.clone(), self.pools(), self.anchors().to_vec())
    }

    /// Returns the states at which the cuts are too low, or None if the work runs out.
    pub(super) fn walk(&mut self, most_work: f64, cx: Context) -> Result<Option<Vec<Trial>>> {
        let Valued { value, magnitude, trials, work, solves } =
            valuation::walked(&self.policy()?, most_work, cx)?;
        self.valuation_solves += solves;
        if value.is_nan() {
            self.walk_work = f64::INFINITY;
            return Ok(None);
        }
        let error = if value.is_finite() { 0.0 } else { f64::INFINITY };
        self.estimate = Some(Estimate { objective: value, error, magnitude, paths: 0 });
        self.is_current = true;
        self.walk_work = (work as f64).min(WALK_WORK);
        if self.gap() <= self.settings.tol {
            self.ending = Some(Ending::Proved);
        }
        Ok(Some(trials.into_iter().rev().collect()))
    }

    /// Guesses at the work of one path: for its cost, and for its residuals.
    pub(super) fn path_work(&self) -> (f64, f64) {
        let Training { graph, log, .. } = &self.training;
        let each = if log.solves > 0 {
            log.work / log.solves as f64
        } else {
            solve_work(&graph.stages[0])
        };
        let (steps, solves) = graph.path_size();
        // A simulated path goes on for longer than a discounted one.
        let each = each * if graph.is_cyclic { 1.0 - ROULETTE.ln() } else { 1.0 };
        (each * COLD_SOLVE * steps, each * (COLD_SOLVE * steps + solves))
    }

    /// On fresh paths, in about this much work. Returns the states of the worst path.
    pub(super) fn sample(&mut self, budget: f64, cx: Context) -> Result<Vec<Trial>> {
        let (policy, (by_cost, by_residuals)) = (self.policy()?, self.path_work());
        let has_residuals = budget >= MIN_PATHS.1 as f64 * by_residuals;
        let (least, each) =
            if has_residuals { (MIN_PATHS.1, by_residuals) } else { (MIN_PATHS.0, by_cost) };
        // The number is fixed beforehand: ending by the work done would favour short paths.
        let count = ((budget / each) as usize).clamp(least, MAX_PATHS);
        let (mut values, mut magnitude, mut worst) = (Vec::new(), 0.0, Valued::default());
        worst.value = f64::NEG_INFINITY;
        while values.len() < count && worst.value < f64::INFINITY {
            let batch = (count - values.len()).min(4 * self.settings.threads + values.len() / 8);
            let seeds: Vec<_> = (0..batch).map(|_| self.rng.next_u64()).collect();
            let path = |&seed: &u64| valuation::sampled(&policy, seed, has_residuals, cx);
            let paths = match seeds.par_iter().map(path).collect::<Result<Vec<_>>>() {
                Err(Error::Stopped) if values.len() >= MIN_PATHS.0 => break,
                other => other?,
            };
            for path in paths {
                values.push(path.value);
                magnitude += path.magnitude;
                self.valuation_solves += path.solves;
                worst = if path.value > worst.value { path } else { worst };
            }
        }
        let estimate = Estimate::of(&values, magnitude / values.len() as f64, has_residuals);
        (self.estimate, self.is_current) = (Some(estimate), true);
        Ok(worst.trials)
    }
}

/// A guess, before any has been measured.
pub(super) fn solve_work(stage: &Stage) -> f64 {
    let integer = if stage.integer.is_empty() { 1.0 } else { HARD_SOLVES.0 };
    let curved = if stage.curves.is_empty() { 1.0 } else { HARD_SOLVES.1 };
    integer * curved * (1000 + 10 * (stage.lp.entries.len() + stage.lp.lower.len())) as f64
}
