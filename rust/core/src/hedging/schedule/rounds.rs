//! When the asynchronous method may adapt the penalty and look for certificates.
//!
//! A pass is a number of steps, which quick scenarios can fill while slow ones stand still. The
//! scenarios would then never seem to agree, and the penalty would grow without limit. So a pass
//! counts as a *round* only if no scenario is overdue for a step.
//!
//! The atomics are relaxed: a late value only puts off a round.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::hedging::master::Sampler;

pub(super) struct Rounds {
    ended: AtomicU32,
    turns: Vec<Turn>,
}

/// A scenario's latest step was in round `last`, and it may go without one for `wait` rounds.
struct Turn {
    last: AtomicU32,
    wait: u32,
}

impl Rounds {
    pub fn new(sampler: &Sampler, scenarios: usize) -> Self {
        let turn =
            |s| Turn { last: AtomicU32::new(0), wait: sampler.longest_wait(s).ceil() as u32 };
        Self { ended: AtomicU32::new(0), turns: (0..scenarios).map(turn).collect() }
    }

    pub fn note_step(&self, scenario: usize) {
        self.turns[scenario].last.store(self.ended.load(Relaxed), Relaxed);
    }

    pub fn is_overdue(&self, scenario: usize) -> bool {
        let Turn { last, wait } = &self.turns[scenario];
        self.ended.load(Relaxed).saturating_sub(last.load(Relaxed)) >= *wait
    }

    pub fn may_end(&self) -> bool {
        !(0..self.turns.len()).any(|scenario| self.is_overdue(scenario))
    }

    pub fn end(&self) {
        self.ended.fetch_add(1, Relaxed);
    }
}
