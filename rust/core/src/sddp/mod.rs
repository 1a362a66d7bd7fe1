//! Stochastic dual dynamic programming (Pereira and Pinto, 1991) on a policy graph (Dowson, 2020).
//! Each module uses only those before it:
//!
//! | module | job |
//! | --- | --- |
//! | `stage`, `graph`, `measure` | what is solved: each node's program, the edges, the risk measure |
//! | `table`, `hull`, `cuts`, `pool` | what is known of a cost to go from above and below, and the selection among its cuts |
//! | `node` | one node's program, kept alive and solved at a state under those cuts |
//! | `floors`, `boxes` | what stands in for a bound on the cost to go: in a cycle, and elsewhere |
//! | `worker`, `training` | one thread's forward and backward passes, and all threads' together |
//! | `exchange` | the cuts and passes that the processes of a cluster tell each other |
//! | `plan`, `policy`, `valuation` | decisions under fixed cuts, and what they cost |
//! | `proof` | an upper bound that holds, and the policy that attains it |
//! | `run` | when to value the policy, and when to end |

mod boxes;
mod cuts;
mod exchange;
mod floors;
mod graph;
mod hull;
mod measure;
mod node;
mod parameters;
mod plan;
mod policy;
mod pool;
mod proof;
mod run;
mod stage;
mod table;
mod training;
mod valuation;
mod worker;

pub use cuts::{Cause, Cut};
pub use exchange::News;
pub use floors::least_costs;
pub use graph::{Edge, Graph};
pub use hull::Point;
pub use measure::Measure;
pub use node::{Context, Failure};
pub use plan::Plan;
pub use policy::{Decision, Policy, Step};
pub use pool::Pools;
pub use proof::Proof;
pub use run::{Ending, Role, Run, Settings};
pub use stage::{Curve, Shape, Stage, StageData};
pub use training::Record;
pub use valuation::{Estimate, exact_value};
