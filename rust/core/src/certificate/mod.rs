//! Proof of a run's accuracy: a lower bound, a feasible policy, and when to look for each.

mod bound;
mod budget;
mod certifier;
mod diagnosis;
mod forecast;
mod policy;

pub use certifier::Certifier;
pub use diagnosis::{conflict, ray};
pub use policy::Policy;

use crate::master::{Residuals, Snapshot, State, Team};

/// The run at the end of a pass.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub team: &'a Team,
    pub state: &'a State,
    pub now: &'a Snapshot,
    pub residuals: &'a Residuals,
    /// Typical sizes of the shared variables, a node vector, and of a term of the cost.
    pub units: &'a [f64],
    pub cost_unit: f64,
    pub accuracy: f64,
}
