//! The best bound and policy so far, and the choice of what to try next.

use super::View;
use super::bound::Bounder;
use super::budget::{Budget, Purpose};
use super::policy::{Builder, Policy};
use crate::Result;

pub struct Certifier {
    pub bound: f64,
    pub policy: Option<Policy>,
    /// Whether the latest try for a bound, and for a policy, found one.
    pub found: (bool, bool),
    /// Whether the policy is good enough, and the bound is not.
    pub bound_lags: bool,
    tol: f64,
    cost_unit: f64,
    bounder: Bounder,
    builder: Builder,
    budget: Budget,
    /// What a whole policy takes.
    policy_work: f64,
    /// The pass before which no quick bound is tried, after one that was infinite.
    quick_due: u64,
}

impl Certifier {
    pub fn new(tol: f64, cost_unit: f64) -> Self {
        Self {
            bound: f64::NEG_INFINITY,
            policy: None,
            found: (false, false),
            bound_lags: false,
            tol,
            cost_unit,
            bounder: Bounder::default(),
            builder: Builder::default(),
            budget: Budget::default(),
            policy_work: 0.0,
            quick_due: 0,
        }
    }

    /// The work spent on certificates.
    pub fn work(&self) -> f64 {
        self.budget.spent()
    }

    pub fn incumbent(&self) -> f64 {
        self.policy.as_ref().map_or(f64::INFINITY, |policy| policy.objective)
    }

    /// Relative to the larger of the two. An optimum of 0 has no relative gap, so both count
    /// as 0 where they are lost in the rounding of the cost's terms.
    pub fn gap(&self) -> f64 {
        let Some(policy) = self.policy.as_ref().filter(|_| self.bound.is_finite()) else {
            return f64::INFINITY;
        };
        let size = policy.objective.abs().max(self.bound.abs());
        // Terms can be huge around an optimum that is not, so more than rounding is forgiven
        // only where it is also negligible in the model's own units.
        let noise = 1e-8 * policy.magnitude + 1e-9 * self.cost_unit;
        let zero = noise.min((0.01 * self.tol).max(1e-12 * policy.magnitude));
        if size <= zero { 0.0 } else { (policy.objective - self.bound).abs() / size }
    }

    pub fn is_closed(&self) -> bool {
        self.gap() <= self.tol
    }

    pub fn offer(&mut self, policy: Policy) {
        if policy.objective < self.incumbent() {
            self.policy = Some(policy);
        }
    }

    /// Spends what the budget allows. A try that will not come near the run's estimate is given
    /// up after a small sample of the scenarios, so that tries can be frequent.
    pub fn attend(&mut self, view: View, pass: u64) -> Result<()> {
        self.budget.earn(view.now.work, pass);
        if pass == 1 {
            self.policy_work = view.now.work;
        }
        if pass >= self.quick_due && self.budget.allows(Purpose::QuickBound) {
            let (bound, work) = self.bounder.quick(view)?;
            self.bound = self.bound.max(bound);
            self.budget.spend(Purpose::QuickBound, work);
            self.quick_due = if bound.is_finite() { pass } else { pass + pass.div_ceil(4) };
        }
        // A bound well above a policy's value shows that an oracle was wrong about one of them.
        if self.bound > self.incumbent() && !self.is_closed() && self.bound.is_finite() {
            (self.bound, self.policy) = (f64::NEG_INFINITY, None);
        }
        let estimate = view.residuals.estimate;
        let aim = self.tol * estimate.abs().max(1e-6 * view.residuals.magnitude);
        // A good new bound can make a policy worth trying at once.
        let tried = self.policy_turn(view, pass, aim)?;
        self.bound_turn(view, pass, aim)?;
        if !tried {
            self.policy_turn(view, pass, aim)?;
        }
        let (below, above) = (estimate - self.bound, self.incumbent() - estimate);
        self.bound_lags =
            below.is_finite() && below > 0.7 * aim && (-aim..0.5 * aim).contains(&above);
        if !self.is_closed() && self.budget.affords_spare(self.policy_work, self.policy.is_none()) {
            self.try_policy(view, self.incumbent(), Purpose::SparePolicy)?;
        }
        Ok(())
    }

    /// Tries for a policy to the end, whatever the budget.
    pub fn secure(&mut self, view: View) -> Result<()> {
        self.try_policy(view, f64::INFINITY, Purpose::Forced)
    }

    /// Likewise for both sides.
    pub fn insist(&mut self, view: View) -> Result<()> {
        if !self.is_closed() {
            self.secure(view)?;
        }
        if !self.is_closed() {
            self.try_bound(view, f64::NEG_INFINITY, Purpose::Forced)?;
        }
        Ok(())
    }

    /// Returns whether it tried. `aim` is the width of the gap that is wanted.
    fn policy_turn(&mut self, view: View, pass: u64, aim: f64) -> Result<bool> {
        let bound_is_good = view.residuals.estimate - self.bound < 0.95 * aim;
        let goal =
            if bound_is_good { self.bound + aim } else { view.residuals.estimate + 0.3 * aim };
        let closing = self.may_close(view, pass, bound_is_good);
        let purpose = if closing { Purpose::ClosingPolicy } else { Purpose::EarlyPolicy };
        let tries = !self.is_closed() && self.incumbent() > goal && self.budget.allows(purpose);
        if tries {
            self.try_policy(view, goal, purpose)?;
        }
        Ok(tries)
    }

    fn bound_turn(&mut self, view: View, pass: u64, aim: f64) -> Result<()> {
        let policy_is_good = self.incumbent() - view.residuals.estimate < 0.95 * aim;
        let goal = if policy_is_good {
            self.incumbent() - aim
        } else {
            view.residuals.estimate - 0.7 * aim
        };
        let closing = self.may_close(view, pass, policy_is_good);
        let purpose = if closing { Purpose::ClosingBound } else { Purpose::EarlyBound };
        if !self.is_closed() && self.bound < goal && self.budget.allows(purpose) {
            self.try_bound(view, goal, purpose)?;
        }
        Ok(())
    }

    /// After the first pass the estimate is the bound itself, which says nothing for either.
    fn may_close(&self, view: View, pass: u64, other_side_is_good: bool) -> bool {
        // Where steps prove no bounds, nothing shows that the gap has closed. In a smooth problem
        // it is the square of the residuals.
        let blind = self.bound.is_finite() && !view.now.bounds.iter().any(|b| b.is_finite());
        let near = (10.0 * self.tol).max(if blind { self.tol.sqrt() } else { 0.0 });
        pass > 1 && (other_side_is_good || view.residuals.worst() <= near)
    }

    fn try_policy(&mut self, view: View, goal: f64, purpose: Purpose) -> Result<()> {
        let (policy, work) = self.builder.build(view, goal)?;
        self.budget.spend(purpose, work);
        self.found.1 = policy.is_some();
        if let Some(policy) = policy {
            self.policy_work = work;
            self.offer(policy);
        }
        Ok(())
    }

    fn try_bound(&mut self, view: View, goal: f64, purpose: Purpose) -> Result<()> {
        let (bound, work) = self.bounder.full(view, self.tol, goal)?;
        self.budget.spend(purpose, work);
        (self.found.0, self.bound) = (bound.is_finite(), self.bound.max(bound));
        Ok(())
    }
}
