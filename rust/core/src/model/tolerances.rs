//! The tolerances that the native solvers share.

/// What rounding may leave in a sum, relative to the vector's largest entry.
pub const NOISE: f64 = 2e-14;
/// A range is far if it is so many times the variable's own size.
pub const FAR_RANGE: f64 = 1e3;
/// A policy's earlier stages are only so exact, so its errors may be this many times the tolerance.
pub const POLICY_ALLOWANCE: f64 = 30.0;
/// A reduced cost below this share of its terms is taken for rounding. It is charged over about the
/// variable's own size, and a larger one over the variable's whole range.
pub const ROUNDED_SLOPE: f64 = 1e-11;
/// That own size is raised by the largest value, but by no more than this.
pub const FARTHEST_UNIT: f64 = 10.0;
/// What is charged beyond a variable's own size may be this many times the tolerance. With more, a
/// method goes on for at most `EXTRA_ROUNDS`, and then reports the weaker bound.
pub const RANGE_ALLOWANCE: f64 = 10.0;
pub const EXTRA_ROUNDS: usize = 3;
/// The share of an objective's terms by which a bound is lowered for rounding.
pub const ROUNDING: f64 = 2.0 * f64::EPSILON;
/// In the price of a repair, a column at 0 counts as if it had this value.
pub const WEIGHT_AT_ZERO: f64 = 1e-9;
/// A row that is violated by this share of its terms must be mended by a column whose price is at
/// least `PRICED` times the costs' floor.
pub const BEYOND_ROUNDING: f64 = 1e-13;
pub const PRICED: f64 = 1e-3;
