//! Benders decomposition of linear programs: the L-shaped method for two stages, and its nested
//! form for more, with branch and cut around either for integers. docs/benders.md describes them.
//!
//! It works on a [`Graph`], in which tree nodes with the same numbers and the same future are one
//! node. The tree is never listed: a pass walks it by following the graph's edges.

mod cut;
mod duals;
mod graph;
mod integer;
mod likeness;
mod linear;
mod lshaped;
mod master;
mod model;
mod nested;
mod node;
mod parameters;
mod policy;
mod pool;
mod program;
mod recipe;
mod record;
mod recourse;
mod remote;
mod run;
mod subtrees;
mod trials;
mod trust_region;

pub use graph::{Graph, Layer};
pub use likeness::by_likeness;
pub use policy::{Decision, Table};
pub use remote::Remote;
pub use run::{Progress, Run, Settings};
pub use subtrees::Subtrees;
pub use trials::Trials;
