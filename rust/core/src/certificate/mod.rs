//! Proof of a run's accuracy: a lower bound, a feasible policy, and when to look for each.

mod bound;
mod diagnosis;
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
    quick_work: f64,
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

    /// Spends what the budget allows, on the side that is further from the estimate.
    pub fn attend(&mut self, view: View, pass: u64) -> Result<()> {
        let steps = view.now.work + PASS_WORK * pass as f64;
        if pass >= self.quick_due && self.quick_work <= crate::knob!("QUICK", 0.05) * steps {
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
        for _ in 0..2 {
            let (below, above) = (estimate - self.bound, self.incumbent() - estimate);
            let near = below.min(above).abs() <= 2.0 * aim
                || view.residuals.worst() <= crate::knob!("NEAR", 10.0) * self.tol;
            if self.is_closed()
                || self.work > if near { crate::knob!("SHARE", 0.3) } else { 0.06 } * steps
            {
                break;
            }
            let both_far = below.min(above) > aim;
            let for_policy = if both_far { self.tried.1 <= self.tried.0 } else { above >= below };
            match for_policy {
                true if self.tried.1 < pass => self.try_policy(view, pass)?,
                false if self.tried.0 < pass => self.try_bound(view, pass)?,
                _ => break,
            }
        }
        Ok(())
    }

    /// Tries both sides, whatever the budget.
    pub fn insist(&mut self, view: View, pass: u64) -> Result<()> {
        if !self.is_closed() && self.tried.1 < pass {
            self.try_policy(view, pass)?;
        }
        if !self.is_closed() && self.tried.0 < pass {
            self.try_bound(view, pass)?;
        }
        Ok(())
    }

    pub fn try_policy(&mut self, view: View, pass: u64) -> Result<()> {
        let (policy, work) = self.builder.build(view)?;
        if crate::knob!("TRACE", 0.0) > 0.0 {
            eprintln!(
                "  {pass} policy {:?} work {:.3}",
                policy.as_ref().map(|p| p.objective),
                work / view.now.work * pass as f64
            );
        }
        (self.work, self.tried.1, self.found.1) = (self.work + work, pass, policy.is_some());
        policy.into_iter().for_each(|policy| self.offer(policy));
        Ok(())
    }

    fn try_bound(&mut self, view: View, pass: u64) -> Result<()> {
        let (bound, work) = self.bounder.full(view, self.tol)?;
        if crate::knob!("TRACE", 0.0) > 0.0 {
            eprintln!("  {pass} full {bound} work {:.3}", work / view.now.work * pass as f64);
        }
        (self.work, self.tried.0, self.found.0) = (self.work + work, pass, bound.is_finite());
        self.bound = self.bound.max(bound);
        Ok(())
    }
}

/// Pieces of growing length, so that a failure among the first few spares the rest.
fn growing<T>(mut items: &[T]) -> impl Iterator<Item = &[T]> {
    let mut length = 2;
    std::iter::from_fn(move || {
        length *= 4;
        let piece;
        (piece, items) = items.split_at(length.min(items.len()));
        (!piece.is_empty()).then_some(piece)
    })
}
