//! Timers and counts, for the user to read. No decision depends on them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;

/// The counters guard no data, so their ordering is relaxed.
#[derive(Default)]
pub struct Stats {
    seconds: Mutex<BTreeMap<&'static str, f64>>,
    certificate_solves: AtomicU64,
    fallbacks: AtomicU64,
}

impl Stats {
    /// Adds the wall time of `work` to a phase. Phases must not nest.
    pub fn time<T>(&self, phase: &'static str, work: impl FnOnce() -> T) -> T {
        let (start, value) = (Instant::now(), work());
        *self.seconds.lock().entry(phase).or_default() += start.elapsed().as_secs_f64();
        value
    }

    pub fn seconds(&self) -> BTreeMap<&'static str, f64> {
        self.seconds.lock().clone()
    }

    /// The answered calls that were not steps.
    pub fn certificate_solves(&self) -> u64 {
        self.certificate_solves.load(Relaxed)
    }

    pub fn fallbacks(&self) -> u64 {
        self.fallbacks.load(Relaxed)
    }

    /// An ordinary step changes no counter, so workers do not contend here.
    pub(crate) fn count(&self, is_certificate: bool, fell_back: bool) {
        if is_certificate {
            self.certificate_solves.fetch_add(1, Relaxed);
        }
        if fell_back {
            self.fallbacks.fetch_add(1, Relaxed);
        }
    }
}
