//! Proof of a run's accuracy: a lower bound, a feasible policy, and when to look for each.

mod bound;
mod diagnosis;
mod forecast;
mod policy;

pub use diagnosis::{conflict, ray};
pub use policy::Policy;

use self::bound::Bounder;
use self::policy::Builder;
use crate::Result;
use crate::master::{Residuals, Snapshot, State, Team};

/// What the driver spends on a pass, in the oracles' unit of work.
const PASS_WORK: f64 = 1e5;

/// The run at the end of a pass.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub team: &'a Team,
    pub state: &'a State,
    pub now: &'a Snapshot,
    pub residuals: &'a Residuals,
    pub cost_unit: f64,
    pub accuracy: f64,
}

pub struct Certifier {
    pub bound: f64,
    pub policy: Option<Policy>,
    /// Whether the latest try for a bound, and for a policy, found one.
    pub found: (bool, bool),
    /// The work spent on certificates.
    pub work: f64,
    tol: f64,
    cost_unit: f64,
    bounder: Bounder,
    builder: Builder,
    /// The parts of it spent on quick bounds, and on policies for the event of a stop.
    quick_work: f64,
    spare_work: f64,
    spent: (f64, f64),
    pub lag: f64,
    /// What a whole policy takes.
    policy_work: f64,
    /// The pass before which no quick bound is tried, after one that was infinite.
    quick_due: u64,
    /// The pass of the latest full bound and policy.
    tried: (u64, u64),
}

impl Certifier {
    pub fn new(tol: f64, cost_unit: f64) -> Self {
        Self {
            bound: f64::NEG_INFINITY,
            policy: None,
            found: (false, false),
            work: 0.0,
            tol,
            cost_unit,
            bounder: Bounder::default(),
            builder: Builder::default(),
            quick_work: 0.0,
            spare_work: 0.0, spent: (0.0, 0.0), lag: 0.0,
            policy_work: 0.0,
            quick_due: 0,
            tried: (0, 0),
        }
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

    /// Spends what the budget allows. A try for a side that is not yet good enough to close the
    /// gap is given up after a small sample of the scenarios, so that tries can be frequent.
    pub fn attend(&mut self, view: View, pass: u64) -> Result<()> {
        let steps = view.now.work + PASS_WORK * pass as f64;
        if pass == 1 {
            self.policy_work = view.now.work;
        }
        if pass >= self.quick_due && self.quick_work <= crate::knob!("QUICK", 0.04) * steps {
            let (bound, work) = self.bounder.quick(view)?;
            if crate::knob!("TRACE", 0.0) > 0.0 {
                eprintln!("  {pass} quick {bound} work {:.3}", work / steps * pass as f64);
            }
            self.bound = self.bound.max(bound);
            (self.quick_work, self.work) = (self.quick_work + work, self.work + work);
            self.quick_due = if bound.is_finite() { pass } else { pass + pass.div_ceil(4) };
        }
        // A bound well above a policy's value shows that an oracle was wrong about one of them.
        if self.bound > self.incumbent() && !self.is_closed() && self.bound.is_finite() {
            (self.bound, self.policy) = (f64::NEG_INFINITY, None);
        }
        let estimate = view.residuals.estimate;
        let aim = self.tol * estimate.abs().max(1e-6 * view.residuals.magnitude);
        // A side gets its full share once the other is good, or the residuals say that both may be.
        let small = view.residuals.worst() <= 10.0 * self.tol;
        let allowed = |other_is_good: bool| steps * if other_is_good || small { crate::knob!("SHARE", 0.14) } else { crate::knob!("FAR", 0.03) };
        for _ in 0..2 {
            let (below, above) = (estimate - self.bound, self.incumbent() - estimate);
            let (policy_goal, bound_goal) = (
                if below < 0.95 * aim { self.bound + aim } else { estimate + 0.3 * aim },
                if above < 0.95 * aim { self.incumbent() - aim } else { estimate - 0.7 * aim },
            );
            if self.is_closed() {
                break;
            } else if self.incumbent() > policy_goal && self.tried.1 < pass && self.spent.1 <= allowed(below < aim) {
                let before = self.work;
                self.try_policy(view, pass, policy_goal)?;
                self.spent.1 += self.work - before;
            } else if self.bound < bound_goal && self.tried.0 < pass && self.spent.0 <= allowed(above < aim) {
                let before = self.work;
                self.try_bound(view, pass, bound_goal)?;
                self.spent.0 += self.work - before;
            }
        }
        self.lag = match (estimate - self.bound < 0.7 * aim, self.incumbent() - estimate < 0.5 * aim) {
            (false, true) if self.bound.is_finite() && estimate - self.incumbent() < aim => 1.0,
            (true, false) if self.bound - estimate < aim => -1.0,
            _ => 0.0,
        };
        // Now and then any better policy will do, so that a run that is stopped has one.
        let due = self.spare_work + self.policy_work
            <= steps * if self.policy.is_none() { 0.2 } else { 0.04 };
        if due && !self.is_closed() && self.work <= 0.2 * steps {
            let before = self.work;
            self.try_policy(view, pass, self.incumbent())?;
            self.spare_work += self.work - before;
        }
        Ok(())
    }

    /// Tries both sides to the end, whatever the budget.
    pub fn insist(&mut self, view: View, pass: u64) -> Result<()> {
        if !self.is_closed() {
            self.try_policy(view, pass, f64::INFINITY)?;
        }
        if !self.is_closed() {
            self.try_bound(view, pass, f64::NEG_INFINITY)?;
        }
        Ok(())
    }

    /// Gives up once the policy looks set to cost more than `goal`.
    pub fn try_policy(&mut self, view: View, pass: u64, goal: f64) -> Result<()> {
        let (policy, work) = self.builder.build(view, goal)?;
        if crate::knob!("TRACE", 0.0) > 0.0 {
            eprintln!(
                "  {pass} policy {:?} goal {goal} work {:.3}",
                policy.as_ref().map(|p| p.objective),
                work / view.now.work * pass as f64
            );
        }
        (self.work, self.tried.1, self.found.1) = (self.work + work, pass, policy.is_some());
        if let Some(policy) = policy {
            self.policy_work = work;
            self.offer(policy);
        }
        Ok(())
    }

    fn try_bound(&mut self, view: View, pass: u64, goal: f64) -> Result<()> {
        let (bound, work) = self.bounder.full(view, self.tol, goal)?;
        if crate::knob!("TRACE", 0.0) > 0.0 {
            eprintln!(
                "  {pass} full {bound} goal {goal} work {:.3}",
                work / view.now.work * pass as f64
            );
        }
        (self.work, self.tried.0, self.found.0) = (self.work + work, pass, bound.is_finite());
        self.bound = self.bound.max(bound);
        Ok(())
    }
}
