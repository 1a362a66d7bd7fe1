//! What every algorithm needs in order to run: worker threads, timers, and the terms in which a
//! run reports its end. Nothing here knows an algorithm.

mod atomic;
mod pool;
mod stats;
mod status;
mod worker;

pub(crate) use atomic::AtomicF64;
pub use pool::{Poll, ThreadPool};
pub use stats::Stats;
pub use status::{Policy, Status, relative_gap};
pub use worker::Worker;
