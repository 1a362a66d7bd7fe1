//! Dense and sparse kernels.

pub(crate) mod dense;
mod sparse;

pub use sparse::Pattern;
