//! The best policy and the best bound of a run.

use std::sync::Arc;

use super::node::Decision;
use crate::runtime::{allowed_error, objective_noise, relative_gap};

/// Values are scaled, and lack the objective's constant.
pub struct Best {
    /// None if there is no policy, or the best is one that the caller holds.
    pub policy: Option<Arc<Decision>>,
    pub value: f64,
    pub magnitude: f64,
    /// Infinite once the problem is proved infeasible.
    pub bound: f64,
    /// The value of the latest candidate, which may be an estimate.
    pub estimate: f64,
    pub tol: f64,
    pub cost_scale: f64,
    pub constant: f64,
}

impl Best {
    pub fn new(tol: f64, cost_scale: f64, constant: f64) -> Self {
        let (value, bound) = (f64::INFINITY, f64::NEG_INFINITY);
        Self {
            policy: None,
            value,
            magnitude: 0.0,
            bound,
            estimate: value,
            tol,
            cost_scale,
            constant,
        }
    }

    pub fn offer(&mut self, policy: Arc<Decision>) {
        self.estimate = policy.value;
        let zero = objective_noise(policy.magnitude * self.cost_scale, self.cost_scale, self.tol);
        // Under CVaR, a policy with a poor threshold is later valued with the best one. That may
        // take it as far as the bound.
        let (value, bound) = (self.unscaled(policy.value).abs(), self.unscaled(self.bound).abs());
        let allowed = allowed_error(value.min(bound), zero, self.tol);
        let error = policy.error + f64::EPSILON * policy.magnitude;
        if policy.value < self.value && error * self.cost_scale <= allowed {
            (self.value, self.magnitude) = (policy.value, policy.magnitude);
            self.policy = Some(policy);
        }
    }

    /// A feasible policy overrules a proof of infeasibility, which rounding may have made.
    pub fn raise_bound(&mut self, bound: f64) {
        if bound < f64::INFINITY || self.value.is_infinite() {
            self.bound = self.bound.max(bound);
        }
    }

    pub fn is_settled(&self) -> bool {
        self.gap() <= self.tol || self.bound == f64::INFINITY
    }

    pub fn unscaled(&self, value: f64) -> f64 {
        value * self.cost_scale + self.constant
    }

    /// A bound above the policy's value is a sign of error, and widens the gap.
    pub fn gap(&self) -> f64 {
        let zero = objective_noise(self.magnitude * self.cost_scale, self.cost_scale, self.tol);
        relative_gap(self.unscaled(self.value), self.unscaled(self.bound), zero)
    }

    /// The bound to report. A policy is feasible only to a tolerance, and so may cost slightly less
    /// than the bound. If it costs much less, one of the two is wrong, and nothing is proved.
    pub fn proved(&self) -> f64 {
        let is_refuted = self.bound > self.value && self.gap() > self.tol;
        if is_refuted { f64::NEG_INFINITY } else { self.bound.min(self.value) }
    }

    /// The scaled gap that `tol` allows around a value.
    pub fn allowed_at(&self, value: f64) -> f64 {
        self.tol * self.unscaled(value).abs() / self.cost_scale
    }

    /// The least that it can allow at the end.
    pub fn allowed(&self) -> f64 {
        let (bound, value) = (self.bound, self.value);
        let has_sign =
            (value - bound).is_finite() && self.unscaled(bound) * self.unscaled(value) > 0.0;
        if has_sign { self.allowed_at(bound).min(self.allowed_at(value)) } else { 0.0 }
    }
}
