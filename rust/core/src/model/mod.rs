//! What is to be solved: the tree, the variables that its nodes share, and each scenario's program.
//! Also what an answer to such a program proves.

pub mod certificate;
mod cones;
pub mod descent;
mod family;
mod programs;
mod rearrange;
pub(crate) mod residuals;
pub(crate) mod scaling;
mod sharing;
pub(crate) mod tolerances;
mod tree;

pub use cones::Cone;
pub use family::Family;
pub use programs::{NumberBuffer, Numbers, Programs};
pub use sharing::{MIN_MASS, Segment, Sharing};
pub use tree::Tree;

use crate::linalg::Pattern;
