//! What a run is told before it begins.

use crate::Result;
use crate::error::require;
use crate::master::{Residuals, Sampling};
use crate::model::Sharing;
use crate::schedule::Method;

#[derive(Clone, Debug)]
pub struct Settings {
    pub method: Method,
    pub sampling: Sampling,
    pub seed: u64,
    pub tol: f64,
    /// None is automatic.
    pub mu: Option<f64>,
    /// A typical size for each listed variable, and for a term of the cost.
    pub units: Vec<f64>,
    pub cost_unit: f64,
}

/// A point to start from.
#[derive(Clone, Debug)]
pub struct WarmStart {
    /// The decisions, a node vector.
    pub x: Vec<f64>,
    /// The multipliers, a scenario vector. They need not be centred.
    pub u: Vec<f64>,
    /// A node vector. None leaves them to the run.
    pub weights: Option<Vec<f64>>,
}

impl Settings {
    /// The units as a node vector.
    pub(super) fn node_units(&self, sharing: &Sharing) -> Result<Vec<f64>> {
        let sound =
            self.units.iter().chain([&self.cost_unit]).all(|unit| unit.is_finite() && *unit > 0.0);
        require!(
            sound && self.units.len() == sharing.listed(),
            "each listed variable needs a positive unit"
        );
        let mut units = vec![1.0; sharing.node_length()];
        sharing.each(|s, own, shared, _| units[shared] = self.units[own - sharing.span(s).start]);
        Ok(units)
    }

    /// The weights of a fixed μ, or else a first guess from the units alone.
    pub(super) fn fixed_weights(&self, units: &[f64]) -> Vec<f64> {
        units
            .iter()
            .map(|unit| self.mu.map_or(self.cost_unit / (unit * unit), f64::recip))
            .collect()
    }

    /// How exactly the oracles must answer for the bound to hold well within `tol`. More is
    /// needed when the objective is a small difference of large terms, or the steps are tiny.
    pub(super) fn accuracy(&self, residuals: Option<&Residuals>) -> f64 {
        let needed = residuals.map_or(self.tol, |now| {
            let share = now.estimate.abs() / now.magnitude.max(f64::MIN_POSITIVE);
            (self.tol * (10.0 * share).min(1.0)).min(10.0 * now.worst())
        });
        (1e-3 * needed).clamp(1e-10, if self.mu.is_some() { 1e-9 } else { 1e-7 })
    }
    /// Far from the solution a step need be no more exact than a small part of its length.
    pub(super) fn step_accuracy(&self, exact: f64, residuals: &Residuals, passes: u64) -> f64 {
        let rough = self.mu.is_none() && passes > 0;
        if rough { (1e-2 * residuals.worst()).min(100.0 * exact).max(exact) } else { exact }
    }
}

impl WarmStart {
    pub(super) fn check(&self, sharing: &Sharing) -> Result<()> {
        let weights = self.weights.as_deref();
        require!(
            self.x.len() == sharing.node_length()
                && self.u.len() == sharing.scenario_length()
                && self.x.iter().chain(&self.u).all(|value| value.is_finite())
                && weights.is_none_or(
                    |w| w.len() == self.x.len() && w.iter().all(|w| w.is_finite() && *w > 0.0)
                ),
            "the start does not fit this problem's tree and variables"
        );
        Ok(())
    }
}
