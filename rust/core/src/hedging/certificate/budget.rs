//! How much of a run goes to certificates. It counts the oracles' work, never time, so that
//! runs repeat.

use crate::hedging::parameters::budget::*;

/// Each purpose has its own share, so that none can starve another.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    QuickBound,
    /// An attempt while the other side of the gap is still wide.
    EarlyBound,
    EarlyPolicy,
    /// An attempt that may close the gap.
    ClosingBound,
    ClosingPolicy,
    /// A policy to return if the run is stopped.
    ReservePolicy,
    /// What the run asks for whatever the budget.
    Forced,
}

#[derive(Default)]
pub(super) struct Budget {
    steps: f64,
    spent: [f64; Purpose::Forced as usize + 1],
}

impl Budget {
    pub fn earn(&mut self, work_of_steps: f64, passes: u64) {
        self.steps = work_of_steps + PASS_WORK * passes as f64;
    }

    pub fn spend(&mut self, purpose: Purpose, work: f64) {
        self.spent[purpose as usize] += work;
    }

    pub fn spent(&self) -> f64 {
        self.spent.iter().sum()
    }

    /// Whether a purpose is within its share of the steps' work.
    pub fn allows(&self, purpose: Purpose) -> bool {
        let share = match purpose {
            Purpose::QuickBound => QUICK_BOUND,
            Purpose::EarlyBound | Purpose::EarlyPolicy => EARLY,
            _ => CLOSING,
        };
        self.spent[purpose as usize] <= share * self.steps
    }

    /// Whether a reserve policy that takes this much work would stay within its share.
    pub fn allows_reserve(&self, work: f64, is_first: bool) -> bool {
        let share = if is_first { FIRST_RESERVE } else { LATER_RESERVE };
        self.spent[Purpose::ReservePolicy as usize] + work <= share * self.steps
            && self.spent() <= RESERVE_CUTOFF * self.steps
    }
}
