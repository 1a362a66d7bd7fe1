//! What is known of a node's value as a function of the state that it receives.
//!
//! Each node's own cuts are in a [`Store`]. Its parent's program holds only a [`CutModel`]: the
//! weighted sums of them that have been violated lately.

mod cut;
mod cut_duals;
mod model;
mod store;

pub use cut::{AggregateCut, Cut, Domain, Edge};
pub use cut_duals::{CutDuals, Parts};
pub use model::{CutModel, Row, span};
pub use store::{Store, Stores};
