//! Progressive Hedging for multi-stage stochastic programs.
//!
//! Each module uses only those before it: `model`, `oracle`, `master`, `schedule`,
//! `certificate`, `run`.

mod certificate;
mod error;
pub mod master;
pub mod model;
pub mod oracle;
mod run;
pub mod schedule;
mod stop;

pub use certificate::Policy;
pub use error::{Error, Result};
pub use run::{Progress, Run, Settings, Verdict, WarmStart};
pub use stop::Stop;
