//! How the driver watches over its workers: for signals, for the deadline and for panics.

use std::time::{Duration, Instant};

use crate::{Error, Result, Stop};

/// How often the waiting driver looks at the clock and for signals.
pub(crate) const POLL: Duration = Duration::from_millis(20);

/// Called on the driver's thread while it waits. An error ends the work in hand. It gets the
/// workers' flag, with which it may pause them.
pub type Poll = Box<dyn Fn(&Stop) -> Result<()> + Send + Sync>;

/// None if that is too far off to tell from never.
pub fn deadline_in(seconds: f64) -> Option<Instant> {
    Instant::now().checked_add(Duration::try_from_secs_f64(seconds.max(0.0)).ok()?)
}

pub(crate) fn panic_error(panic: Box<dyn std::any::Any + Send>) -> Error {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no reason given");
    Error::Solve(format!("a worker failed: {text}"))
}
