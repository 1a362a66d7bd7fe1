//! How much of a run goes to certificates. It counts the oracles' work, never time, so that
//! runs repeat.

/// What the driver spends on a pass, in the oracles' unit of work.
const PASS_WORK: f64 = 1e5;

/// Each purpose has its own share, so that none can starve another.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    QuickBound,
    /// A try while the other side of the gap is still wide.
    EarlyBound,
    EarlyPolicy,
    /// A try that may close the gap.
    ClosingBound,
    ClosingPolicy,
    /// A policy for the event of a stop.
    SparePolicy,
    /// What the run asks for whatever the budget.
    Forced,
}

#[derive(Default)]
pub(super) struct Budget {
    steps: f64,
    spent: [f64; 7],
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
            Purpose::QuickBound => 0.04,
            Purpose::EarlyBound | Purpose::EarlyPolicy => 0.025,
            _ => 0.13,
        };
        self.spent[purpose as usize] <= share * self.steps
    }

    /// Whether a spare policy that takes this much work can be paid in advance.
    pub fn affords_spare(&self, work: f64, is_first: bool) -> bool {
        let share = if is_first { 0.2 } else { 0.04 };
        self.spent[Purpose::SparePolicy as usize] + work <= share * self.steps
            && self.spent() <= 0.2 * self.steps
    }
}
