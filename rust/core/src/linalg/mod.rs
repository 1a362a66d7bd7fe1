//! Dense and sparse kernels.

pub(crate) mod dense;
mod ldl;
mod lu;
mod scattered;
mod sparse;

pub(crate) use ldl::{Analysis, Factor, Kkt};
pub(crate) use lu::Lu;
pub(crate) use scattered::{Bits, Scattered};
pub use sparse::Pattern;
