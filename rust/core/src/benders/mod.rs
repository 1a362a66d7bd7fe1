//! Benders decomposition of linear programs: the L-shaped method for two stages, and its nested
//! form for more, with branch and cut around either for integers. Each module uses only those
//! before it:
//!
//! | module | job |
//! | --- | --- |
//! | `value` | what is known of a value function: cuts, their stores, a cutting-plane model |
//! | `node` | one node's program, solved at a state. Neither this nor `value` knows of any tree |
//! | `graph` | the distinct nodes of each stage |
//! | `walk` | forward and backward passes over a subtree, here or on a cluster |
//! | `two_stage`, `nested`, `integer` | the methods |
//! | `duals`, `start` | what a finished run gives: the duals, and a start for another run |
//! | `run` | a run's passes and its status |

mod best;
mod duals;
mod graph;
mod integer;
mod nested;
pub mod node;
mod numbers;
mod parameters;
mod pass;
mod run;
mod start;
mod two_stage;
pub mod value;
mod walk;

pub use graph::{Graph, Layer, by_likeness};
pub use run::{Progress, Run, Settings};
pub use start::Trials;
pub use walk::{Nodes, Remote, serve};
