//! Solvers for multi-stage stochastic programs. Each module uses only those before it:
//!
//! | module | job |
//! | --- | --- |
//! | `linalg` | dense and sparse kernels |
//! | `model` | what is solved: the tree, the shared variables, the scenarios' programs |
//! | `oracle` | by what: the solvers of one scenario |
//! | `branching` | with integers: branch and bound |
//! | `runtime` | where: worker threads, timers, and the status and gap that every run reports |
//! | `hedging` | by which algorithm: Progressive Hedging |
//! | `cuts` | or by cutting planes: Benders decomposition |

pub mod branching;
pub mod cuts;
mod error;
pub mod hedging;
pub mod linalg;
pub mod model;
pub mod oracle;
pub mod runtime;
mod stop;

pub use error::{Error, Result};
pub use stop::Stop;
