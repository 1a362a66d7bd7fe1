//! What is to be solved: the tree, the variables that its nodes share, and each scenario's program.

mod cones;
mod family;
mod programs;
mod rearrange;
mod scaling;
mod sharing;
mod sparse;
mod tree;

pub use cones::Cone;
pub use family::Family;
pub use programs::{Numbers, Programs, Workbench};
pub use sharing::{Segment, Sharing};
pub use sparse::Pattern;
pub use tree::Tree;
