//! LDLᵀ factors of quasi-definite KKT matrices, which need no pivoting.

mod analysis;
mod factor;

pub use analysis::Analysis;
pub use factor::{Factor, Kkt};

/// Updates gather rounding errors, so the factor is computed afresh after this many.
const MAX_UPDATES: usize = 400;
/// The work of an entry in a dense column of the factor, where that of a sparse entry is 1.
const DENSE_WORK: f64 = 0.35;
