//! The tuning constants that the native solvers share.

/// What rounding may leave in a sum, relative to the vector's largest entry.
pub const NOISE: f64 = 2e-14;
/// A policy's earlier stages are only so exact, so its errors may be this many times the tolerance.
pub const POLICY_ALLOWANCE: f64 = 30.0;
