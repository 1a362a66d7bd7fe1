//! The tuning constants of branch and bound. They apply to scaled programs.

/// A value this near to a whole number is rounded, and the program solved again with it fixed.
pub const INTEGRALITY: f64 = 1e-6;
/// A bound this near to a whole number is taken for that number.
pub const BOUND_ROUNDING: f64 = 1e-9;
/// The search goes on with a child if its bound is within this share of the gap of the best.
pub const PLUNGE: f64 = 0.3;
/// The most columns for which one node solves both children, and how many in a row may fail to
/// beat the best.
pub const MAX_PROBES: usize = 20;
pub const LOOKAHEAD: usize = 4;

/// The relative errors allowed in a row, and in the optimality conditions.
pub const FEASIBILITY: f64 = 1e-9;
pub const ACCURACY: f64 = 1e-8;
/// A smaller violation is not taken as proof of infeasibility.
pub const CLEAR_VIOLATION: f64 = 2e-8;
/// The search has no cutting planes, so it hands over to another solver after this much work: a
/// fixed amount, and some for each entry. That is about what the other needs for its first node.
pub const MOST_WORK: (f64, f64) = (4e7, 4e4);
/// The work after which the search always hands over, since it cannot be stopped from Python.
pub const WORK_CAP: f64 = 5e8;
/// How many of its latest incumbents a search returns.
pub const KEPT_POINTS: usize = 4;
/// The work of a node that the simplex method does not count.
pub const NODE_WORK: f64 = 2000.0;
/// A row is divided by its largest entry, but by no more than this many times its least.
pub const ROW_RANGE: f64 = 1024.0;
/// In a dive, a rounding is dear if it adds this share of the objective's terms.
pub const DEAR: f64 = 0.005;
