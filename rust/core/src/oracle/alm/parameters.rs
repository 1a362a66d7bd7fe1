//! The tuning constants of the augmented Lagrangian method. They apply to scaled programs.

/// The penalty σ on the constraints, and the proximal weight δ that keeps the KKT matrix regular.
/// Their ratio is as large as a factorisation without pivoting can bear.
pub const SIGMA: f64 = 1e6;
pub const DELTA: f64 = 1e-5;
/// Far from the answer, σ starts smaller and δ larger by these factors: for a bound that follows
/// a step, for the simplex method's answer, and for a point that violates the constraints by more
/// than `FAR_VIOLATION`.
pub const EASING_FOR_BOUND: (f64, f64) = (1e4, 1e4);
pub const EASING_AT_VERTEX: (f64, f64) = (1e3, 1e1);
pub const EASING_WHEN_FAR: (f64, f64) = (1e5, 1e3);
pub const FAR_VIOLATION: f64 = 1e-3;
/// The factor by which each round takes that easing back.
pub const TIGHTENING: f64 = 30.0;
/// The limit on a call's rounds, which are updates of the multipliers.
pub const MAX_ROUNDS: usize = 60;
/// The limit on a call's Newton steps: a fixed number, and some for each row and column.
pub const MAX_STEPS: (usize, usize) = (500, 4);
/// The share of the tolerance by which a constraint may be violated before it changes side: at
/// first, and from `LATE_ROUND` on, when that slack may be what keeps the check from passing.
pub const SLACK: (f64, f64) = (0.1, 0.003);
pub const LATE_ROUND: usize = 6;
/// σ and δ are rescaled when the ratio of the multipliers' size to the columns' leaves this range
/// around the ratio that they were set for.
pub const BALANCE_RANGE: std::ops::Range<f64> = 0.03..30.0;
/// The most that is allowed for rounding in a sum, relative to a typical entry.
pub const MAX_NOISE: f64 = 1e-6;
/// A round whose move is at least this share of the previous one's is extrapolated.
pub const SLOW_RATIO: f64 = 0.5;
/// An extrapolation of this many times the size of the point counts as a ray.
pub const ENDLESS: f64 = 1e7;
