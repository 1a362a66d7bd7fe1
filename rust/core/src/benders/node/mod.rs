//! One node's linear program, solved at a state under a model of its cost to go.

mod context;
mod decision;
mod extended;
mod leaf_start;
mod live;
mod program;
mod solver;
mod workspace;
mod workspaces;

pub use context::{Context, Node};
pub use decision::{Decision, Table};
pub use extended::Extended;
pub use program::{Instance, StageProgram, Unfolded};
pub use solver::{Answer, Solution, Solver};
pub use workspace::{Counts, Evaluation, Workspace};
pub use workspaces::Workspaces;
