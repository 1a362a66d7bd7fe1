//! LDLᵀ factors of quasi-definite matrices that have the shape of a tree.
//!
//! Each variable has a *depth*, and the deepest are eliminated first. Those of one depth fall into
//! *nodes*, which touch each other only through shallower variables, their *borders*. So the nodes
//! of a level are factored apart, on threads, and each passes up a Schur complement on its border.
//! Nodes with one pattern share an ordering and a symbolic factor, and are factored four at a time,
//! one in each vector lane. Within a node the method is multifrontal.
//!
//! A row that links all the scenarios needs only the depth 0.

mod analysis;
mod factor;
mod fronts;
mod kernels;
mod nodes;
mod ordering;

pub use analysis::{Analysis, Limits};
pub use factor::Factor;

/// The nodes that are factored at once.
const LANES: usize = 4;
const NONE: u32 = u32::MAX;
