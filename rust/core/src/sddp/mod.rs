//! Stochastic dual dynamic programming (Pereira and Pinto, 1991) on a policy graph (Dowson, 2020).
//! Each module uses only those before it:
//!
//! | module | job |
//! | --- | --- |
//! | `stage`, `graph`, `measure` | what is solved: each node's program, the edges, the risk measure |
//! | `cuts`, `pool` | what is known of a cost to go, and the selection among its cuts |
//! | `node` | one node's program, kept alive and solved at a state under those cuts |
//! | `floors`, `boxes` | what stands in for a bound on the cost to go: in a cycle, and elsewhere |
//! | `worker`, `training` | one thread's forward and backward passes, and all threads' together |
//! | `exchange` | the cuts and passes that the processes of a cluster tell each other |
//! | `policy`, `valuation` | decisions under fixed cuts, and what they cost |
//! | `run` | when to value the policy, and when to end |

mod boxes;
mod cuts;
mod exchange;
mod floors;
mod graph;
mod measure;
mod node;
mod parameters;
mod policy;
mod pool;
mod run;
mod stage;
mod training;
mod valuation;
mod worker;

pub use cuts::{Cause, Cut};
pub use exchange::News;
pub use floors::least_costs;
pub use graph::{Edge, Graph};
pub use measure::Measure;
pub use node::{Context, Failure};
pub use policy::{Decision, Policy, Step};
pub use pool::Pools;
pub use run::{Ending, Role, Run, Settings};
pub use stage::{Stage, StageData};
pub use training::Record;
pub use valuation::Estimate;
