//! Linear programs: rph's simplex method, its dense form for small programs, and its one fail-over
//! to another solver.

mod bordered;
pub mod dense;
mod fail_over;
mod program;
mod simplex;

pub use bordered::Bordered;
pub use fail_over::Fallback;
pub use program::{
    Basis, Columns, Outcome, OwnedProgram, Program, Proximal, VarStatus, floor_of, largest_bound_of,
};
pub use simplex::{Simplex, Vertex, farkas};
