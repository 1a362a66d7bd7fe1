//! Solvers for multi-stage stochastic programs. Each module uses only those before it:
//!
//! | module | job |
//! | --- | --- |
//! | `linalg` | dense and sparse kernels |
//! | `model` | what is solved: the tree, the shared variables, the scenarios' programs |
//! | `runtime` | threads, timers, and the status and gap that every run reports |
//! | `lp` | the simplex method |
//! | `interior` | the interior-point method |
//! | `branching` | branch and bound |
//! | `oracle` | the solvers of one scenario |
//! | `hedging` | Progressive Hedging |
//! | `benders` | Benders decomposition |
//! | `sddp` | stochastic dual dynamic programming |

pub mod benders;
pub mod branching;
mod error;
pub mod hedging;
pub mod interior;
pub mod linalg;
pub mod lp;
pub mod model;
pub mod oracle;
mod reuse;
pub mod runtime;
pub mod sddp;
mod stop;

pub use error::{Error, Result};
pub(crate) use reuse::reusing_clone;
pub use stop::Stop;
