//! Gives the driver exclusive access to the state for a moment, without a lock for the workers.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crossbeam_utils::{Backoff, CachePadded};

const SLOTS: usize = 64;

/// Dekker's protocol. A worker announces itself and then looks at `closed`; the driver closes
/// and then looks at the announcements. Sequential consistency makes sure that at least one of
/// the two sees the other. Workers are inside only to read or write, never during a solve.
pub(super) struct Gate {
    closed: CachePadded<AtomicBool>,
    inside: [CachePadded<AtomicUsize>; SLOTS],
}

pub(super) struct Entered<'a>(&'a AtomicUsize);
pub(super) struct Closed<'a>(&'a AtomicBool);

impl Gate {
    pub fn new() -> Self {
        Self {
            closed: CachePadded::default(),
            inside: std::array::from_fn(|_| CachePadded::default()),
        }
    }

    pub fn enter(&self, worker: usize) -> Entered<'_> {
        let slot = &self.inside[worker % SLOTS];
        loop {
            slot.fetch_add(1, SeqCst);
            if !self.closed.load(SeqCst) {
                return Entered(slot);
            }
            slot.fetch_sub(1, SeqCst);
            wait_while(|| self.closed.load(SeqCst));
        }
    }

    pub fn close(&self) -> Closed<'_> {
        wait_while(|| self.closed.swap(true, SeqCst));
        for slot in &self.inside {
            wait_while(|| slot.load(SeqCst) > 0);
        }
        Closed(&self.closed)
    }
}

fn wait_while(condition: impl Fn() -> bool) {
    let backoff = Backoff::new();
    while condition() {
        backoff.snooze();
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Drop for Closed<'_> {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}
