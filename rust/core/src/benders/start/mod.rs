//! What a run leaves for a later one: its cuts for the same problem, their duals for other
//! right-hand sides, and its trial states for any other data.
//!
//! All are positional. A change in the order of the nodes, or in their scaling, must raise
//! `REVISION` in the Python package.

pub mod cuts;
pub mod moved;
pub mod trials;

pub use trials::Trials;
