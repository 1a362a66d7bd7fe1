//! What is to be solved: the tree, the variables that its nodes share, and each scenario's program.

mod family;
mod programs;
mod scaling;
mod sharing;
mod sparse;
mod tree;

pub use family::{Cone, Family};
pub use programs::{Numbers, Programs, Workbench};
pub use sharing::{Segment, Sharing};
pub use sparse::Pattern;
pub use tree::Tree;
