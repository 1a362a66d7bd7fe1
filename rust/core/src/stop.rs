//! A request to abandon the work in hand, or to wait.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use crate::{Error, Result};

const RAISED: u8 = 1;
const PAUSED: u8 = 2;
/// How often a paused thread looks whether it may go on.
const NAP: Duration = Duration::from_millis(2);

/// Solvers poll this during a long solve. It guards no data, so its ordering is relaxed.
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<AtomicU8>);

impl Stop {
    pub fn set(&self, raised: bool) {
        match raised {
            true => self.0.fetch_or(RAISED, Relaxed),
            false => self.0.fetch_and(!RAISED, Relaxed),
        };
    }

    /// Holds every thread that polls until `wait` has returned.
    pub fn pause_during<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.0.fetch_or(PAUSED, Relaxed);
        let value = wait();
        self.0.fetch_and(!PAUSED, Relaxed);
        value
    }

    /// For a thread that must not wait, since it holds a lock that the pausing one needs.
    pub fn peek(&self) -> bool {
        self.0.load(Relaxed) & RAISED != 0
    }

    #[inline]
    pub fn is_raised(&self) -> bool {
        loop {
            match self.0.load(Relaxed) {
                PAUSED => std::thread::sleep(NAP),
                flags => return flags & RAISED != 0,
            }
        }
    }

    #[inline]
    pub fn check(&self) -> Result<()> {
        if self.is_raised() { Err(Error::Stopped) } else { Ok(()) }
    }
}
