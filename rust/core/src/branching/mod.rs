//! Branch and bound: the tree and the choice of a column, which Benders decomposition uses for its
//! first stage, and a solver for small mixed-integer programs that is built from them.

mod parameters;
mod pseudocosts;
mod search;
mod tree;

pub use search::{Found, Limits, MipSolver, solve, solve_unscaled};
pub(crate) use tree::{Node, Relaxed, Tree, is_nearly_whole, round_bounds};
