//! Progressive Hedging for multi-stage stochastic programs.

mod error;
mod tree;

pub use error::{Error, Result};
pub use tree::Tree;
