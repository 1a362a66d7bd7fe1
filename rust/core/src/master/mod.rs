//! The master's side of the method: the z-state, the step, and the threads that take it.

mod atomic;
mod gate;
mod penalty;
mod residuals;
mod sampler;
mod snapshot;
mod state;
mod team;
mod worker;

pub(crate) use atomic::AtomicF64;
pub use penalty::Penalty;
pub use residuals::Residuals;
pub use sampler::{Sampler, Sampling};
pub use snapshot::Snapshot;
pub use state::{State, Ticket, Written};
pub use team::{Poll, Team};
pub use worker::Worker;
