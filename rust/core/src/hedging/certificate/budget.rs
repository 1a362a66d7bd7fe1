//! How much of a run goes to certificates. It counts the oracles' work, never time, so that
//! runs repeat.

use crate::hedging::parameters::budget::*;

/// Each purpose has its own share, so that none can starve another.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    QuickBound,
    /// The program over the steps' cuts.
    Cuts,
    /// A policy from the decisions that the cuts suggest.
    Candidate,
    /// An attempt while the other side of the gap is still wide.
    EarlyBound,
    EarlyPolicy,
    /// An attempt that may close the gap.
    ClosingBound,
    ClosingPolicy,
    /// A policy to return if the run is stopped, and a bound to go with it.
    ReservePolicy,
    ReserveBound,
    /// What the run asks for whatever the budget.
    Forced,
}

#[derive(Default)]
pub(super) struct Budget {
    steps: f64,
    spent: [f64; Purpose::Forced as usize + 1],
    withheld: f64,
}

impl Budget {
    pub fn earn(&mut self, work_of_steps: f64, passes: u64) {
        self.steps = work_of_steps + PASS_WORK * passes as f64;
    }

    pub fn spend(&mut self, purpose: Purpose, work: f64) {
        self.spent[purpose as usize] += work;
    }

    /// Takes from a purpose's share, though no work was done.
    pub fn withhold(&mut self, purpose: Purpose, work: f64) {
        self.spend(purpose, work);
        self.withheld += work;
    }

    pub fn spent(&self) -> f64 {
        self.spent.iter().sum::<f64>() - self.withheld
    }

    /// Whether a purpose is within its share of the steps' work.
    pub fn allows(&self, purpose: Purpose) -> bool {
        self.left(purpose) >= 0.0
    }

    pub fn left(&self, purpose: Purpose) -> f64 {
        let share = match purpose {
            Purpose::QuickBound => QUICK_BOUND,
            Purpose::Cuts | Purpose::Candidate => CUTS,
            Purpose::EarlyBound | Purpose::EarlyPolicy => EARLY,
            Purpose::ClosingPolicy => CLOSING.1,
            _ => CLOSING.0,
        };
        share * self.steps - self.spent[purpose as usize]
    }

    /// The work that is worth spending on the rest of one attempt. Later ones tend to be cheaper.
    pub fn most(&self, purpose: Purpose) -> f64 {
        match purpose {
            Purpose::Forced => f64::INFINITY,
            Purpose::ClosingBound => LONGEST.0 * self.steps,
            _ => LONGEST.1 * self.steps,
        }
    }

    /// Whether a reserve that takes this much work would be half covered by its share. The present
    /// one is this far `off`.
    pub fn allows_reserve(&self, purpose: Purpose, work: f64, off: f64) -> bool {
        let share = if off.is_finite() { LATER_RESERVE } else { FIRST_RESERVE };
        self.spent[purpose as usize] + work / 2.0 <= share * self.steps
            && (off.is_infinite() || self.spent() <= RESERVE_CUTOFF * self.steps)
    }
}
