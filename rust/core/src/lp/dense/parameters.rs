//! The tuning constants of the dense simplex method. They apply to scaled programs.

/// How far a value may pass its bound, relative to 1 plus its size, and a reduced cost its sign.
pub const PRIMAL: f64 = 1e-11;
pub const DUAL: f64 = 1e-10;
/// The error allowed in a row, and the duality gap, relative to their terms.
pub const ACCURACY: f64 = 1e-9;
/// The least size of a pivot, and the share by which it may differ between its row and its column.
pub const MIN_PIVOT: f64 = 1e-9;
pub const PIVOT_MISMATCH: f64 = 1e-7;
/// A variable that lacks the bound to which its cost sends it waits this far away.
pub const FAR: f64 = 1e7;
/// The inverse is computed afresh after so many updates: a fixed number, and some for each row.
pub const MAX_UPDATES: (usize, usize) = (200, 10);
/// The limit on a call's pivots: a fixed number, and some for each variable.
pub const MAX_PIVOTS: (usize, usize) = (100, 3);
/// The most active rows. A pivot costs the square of their number, so sparse factors win beyond.
pub const MAX_KERNEL: usize = 200;
/// The choice of the leaving variable prices one candidate, and one more for so many active rows.
pub const ROWS_PER_PRICED: usize = 12;
