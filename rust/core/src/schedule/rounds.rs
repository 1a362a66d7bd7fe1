//! The clock of the penalty and the certificates in the asynchronous method.
//!
//! Passes count steps, and quick scenarios can fill them while slow ones stand still. Judged by
//! those, the scenarios would never agree, and the penalty would grow without end. So a pass is
//! a *round* only if no scenario is overdue.
//!
//! The atomics are relaxed: a late value only puts off a round.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::master::Sampler;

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
