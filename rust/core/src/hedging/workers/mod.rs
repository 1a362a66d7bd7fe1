//! The threads that put a run's calls to its oracle.

mod pool;
mod worker;

pub use pool::ThreadPool;
pub use worker::Worker;
