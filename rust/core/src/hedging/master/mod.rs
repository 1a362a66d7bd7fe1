//! The master's side of the method: the z-state, the step on it, and the order of the draws.

mod gate;
mod residuals;
mod sampler;
mod snapshot;
mod state;

pub use residuals::Residuals;
pub use sampler::{Sampler, Sampling};
pub use snapshot::Snapshot;
pub use state::{Reading, State, Written};
