//! What every algorithm needs in order to run: worker threads, timers, and the terms in which a
//! run reports its end. Nothing here knows an algorithm.

mod atomic;
mod fork_join;
mod stats;
mod status;
mod watch;

pub(crate) use atomic::AtomicF64;
pub use fork_join::ForkJoin;
pub use stats::Stats;
pub use status::{Policy, Status, allowed_error, objective_noise, relative_gap};
pub(crate) use watch::{POLL, panic_error};
pub use watch::{Poll, deadline_in};
