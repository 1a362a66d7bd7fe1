//! Dense and sparse kernels.

pub(crate) mod dense;
mod ldl;
mod lu;
pub mod multifrontal;
mod scattered;
mod sparse;

pub(crate) use ldl::{Analysis, Factor, Kkt};
pub use lu::Lu;
pub(crate) use scattered::Bits;
pub use scattered::Scattered;
pub use sparse::Pattern;
