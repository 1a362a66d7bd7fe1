//! The tuning constants of the interior-point method. They apply to scaled programs.

/// What is added to the diagonal of the KKT matrix, for the columns and for the rows. A step is
/// then one of the proximal method of multipliers, which has the same solutions. The second
/// pair is for a second attempt, from a cold start.
pub const REGULARISATION: [(f64, f64); 2] = [(1e-9, 1e-9), (1e-7, 1e-11)];
pub const MAX_ITERATIONS: usize = 80;
/// A solve ends after this many iterations in which its error has not fallen.
pub const PATIENCE: usize = 12;
/// Its best point then counts if its error is within this many times the tolerance.
pub const ALLOWANCE: f64 = 30.0;
/// The least and the greatest share of the way to a cone's boundary that a step takes.
pub const STEP_SHARE: (f64, f64) = (0.95, 0.995);
/// The share of its value that an argument of a logarithm or a power may lose in one step.
pub const CURVED_SHARE: f64 = 0.8;
/// A warm start's complementarity is this factor times the change in the call to this power.
pub const WARM_START: (f64, f64) = (0.01, 1.5);
/// After a step shorter than this, a warm start moves inwards: its complementarity grows by this
/// factor, at most so many times.
pub const JAMMED: f64 = 0.1;
pub const INFLATION: f64 = 100.0;
pub const MAX_RESCUES: usize = 4;
/// A point this large indicates that there is no solution.
pub const ENDLESS: f64 = 1e11;
/// A bound this large is left out, so an answer must stay below it.
pub const FAR: f64 = 1e9;
