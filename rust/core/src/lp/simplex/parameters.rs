//! The tuning constants of the simplex method. They apply to scaled programs.

/// How far a value may pass its bound, and a reduced cost its sign, relative to the program's
/// floors.
pub const TOLERANCE: f64 = 1e-9;
/// A vertex that violates a row by this share of its terms gets more pivots, with a finer
/// tolerance.
pub const LOOSE_VIOLATION: f64 = 1e-12;
/// The least size of a pivot: with updated factors, and with fresh ones.
pub const MIN_PIVOT: (f64, f64) = (1e-7, 1e-10);
/// A pivot may differ by this share between its row and its column.
pub const PIVOT_MISMATCH: f64 = 1e-7;
/// The ratio test gives up a longer step for a pivot that is larger by this factor.
pub const STABILITY: f64 = 30.0;
/// The most updates of the factors: a fixed number, and one for so many rows.
pub const MAX_UPDATES: (usize, usize) = (100, 20);
/// A larger basis does not stay in the cache. It is factorised in the order of its variables, which
/// keeps neighbours in the matrix close together in the factors.
pub const CACHED_ROWS: usize = 2000;
/// The limit on a call's pivots: a fixed number, and some for each row and column.
pub const MAX_PIVOTS: (usize, usize) = (2000, 10);
/// How often the dual and the primal method may take turns.
pub const MAX_ROUNDS: usize = 12;
/// After this many pivots that gain nothing, the costs or the bounds are perturbed by this share.
pub const PATIENCE: usize = 30;
pub const PERTURBATION: f64 = 5e-7;
/// The choice of a pivot looks at no fewer candidates than this.
pub const MIN_PRICED: usize = 100;
/// The least edge weight.
pub const MIN_WEIGHT: f64 = 1e-4;
