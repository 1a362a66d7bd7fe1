//! The master's side of the method: the z-state, the step, and the threads that take it.

mod atomic;
mod gate;
mod penalty;
mod residuals;
mod sampler;
mod snapshot;
mod state;
mod team;

pub(crate) use atomic::AtomicF64;
pub use penalty::Penalty;
pub use residuals::Residuals;
pub use sampler::{Sampler, Sampling};
pub use snapshot::Snapshot;
pub use state::{State, Ticket};
pub use team::{Poll, Team, Worker};
