//! What every algorithm needs in order to run: worker threads, timers, and the terms in which a
//! run reports its end. Nothing here knows an algorithm.

mod atomic;
mod fork_join;
mod pool;
mod stats;
mod status;
mod worker;

pub(crate) use atomic::AtomicF64;
pub use fork_join::ForkJoin;
pub use pool::{Poll, ThreadPool, deadline_in};
pub use stats::Stats;
pub use status::{Policy, Status, allowed_error, objective_noise, relative_gap};
pub use worker::Worker;
