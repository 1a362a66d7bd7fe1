//! The ways in which a run can fail.

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A mistake in a model, tree or option.
    #[error("{0}")]
    Model(String),
    /// A subproblem solver failed beyond recovery.
    #[error("{0}")]
    Solve(String),
    /// A solve would take at least so many bytes, which is more than it may.
    #[error("it needs over {:.3} GB of memory", *.0 as f64 / 1e9)]
    Memory(usize),
    /// An error of the caller's own oracle, carried through unchanged.
    #[error(transparent)]
    Foreign(Box<dyn std::error::Error + Send + Sync>),
    /// Ends a pass early; the run turns it into a status.
    #[error("scenario {0} is infeasible")]
    Infeasible(usize),
    /// Likewise: the scenario's cost falls without end, whatever the shared variables are.
    #[error("scenario {0} is unbounded")]
    Unbounded(usize),
    /// The run's [`Stop`](crate::Stop) was raised in the middle of some work.
    #[error("the run was stopped")]
    Stopped,
}

/// Returns a [`Error::Model`] with the given message unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::Error::Model(format!($($message)+)));
        }
    };
}
pub(crate) use require;
