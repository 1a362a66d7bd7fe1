//! Progressive Hedging. Each module uses only those before it: `parameters`, `workers`, `master`,
//! `penalty`, `schedule`, `certificate`, `run`.

mod certificate;
pub mod master;
mod parameters;
mod penalty;
mod run;
pub mod schedule;
pub mod workers;

pub use run::{ProblemClass, Progress, Report, Run, Settings, WarmStart};
