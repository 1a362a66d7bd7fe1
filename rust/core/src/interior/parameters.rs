//! The tuning constants of the interior-point method. They apply to scaled programs.

/// What is added to the diagonal of the KKT matrix, for the columns and for the rows. A step is
/// then one of the proximal method of multipliers, which has the same solutions. The second
/// pair is for a second attempt, from a cold start.
pub const REGULARISATION: [[f64; 2]; 2] = [[1e-9, 1e-9], [1e-7, 1e-11]];
/// Of an oracle's attempt.
pub const MAX_ITERATIONS: usize = 80;
/// A solve ends after this many iterations in which its error has not fallen.
pub const PATIENCE: usize = 12;
/// Its best point then counts if its error is within this many times the tolerance.
pub const ALLOWANCE: f64 = 30.0;
/// The least and the greatest share of the way to a cone's boundary that a step takes.
pub const STEP_SHARE: (f64, f64) = (0.95, 0.995);
/// The share of its value that an argument of a logarithm or a power may lose in one step.
pub const CURVED_SHARE: f64 = 0.8;
/// The most that a cold start's slacks, or their multipliers, are moved.
pub const FARTHEST_START: f64 = 1e6;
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

/// The variables in a block, which a `u16` must be able to count, and the rows in one of cones.
pub const BLOCK: usize = 8192;
pub const CONE_BLOCK: usize = 1024;
/// What the method's own vectors take, for a variable and for an entry, or the analysis while it
/// lasts.
pub const PLACE_BYTES: usize = 250;
pub const ENTRY_BYTES: usize = 80;
/// The work of the blocks around a solve, for a variable.
pub const PASS_WORK: f64 = 25.0;

/// The weights with which a correction is tried.
pub const WEIGHTS: [f64; 8] = [1.0, 0.85, 0.7, 0.55, 0.4, 0.25, 0.1, 0.0];
/// Mehrotra's gets at least this one.
pub const LEAST_WEIGHT: f64 = 0.2;
/// The most centrality corrections in an iteration, with a cheap factor and with a dear one.
pub const CORRECTORS: (usize, usize) = (2, 5);
/// One aims at steps of the first times their length plus the second. None follows once they are
/// long, or after one that has gained less than a worthwhile factor.
pub const ASPIRATION: (f64, f64) = (1.5, 0.5);
pub const LONG_STEP: f64 = 0.75;
pub const WORTHWHILE: f64 = 1.1;
/// A centrality correction leaves the products that are within this factor of their target.
pub const NEIGHBOURHOOD: f64 = 10.0;

/// As `REGULARISATION`. The second number sets how closely the rows are met.
pub const FORM_REGULARISATION: [f64; 2] = [1e-9, 1e-11];
/// The share of its terms by which a form's row may be off. A check allows somewhat more.
pub const FEASIBILITY: f64 = 1e-8;
/// Its terms count as at least this much. A check allows as much as if they were 1, which will do
/// once the rows' error no longer halves in an iteration.
pub const VALUE_FLOOR: f64 = 0.01;
/// The share of its terms by which a gradient may be off.
pub const DUAL_FEASIBILITY: f64 = 1e-6;
/// Where the factor breaks down, the regularisation grows by this factor, up to the second number.
pub const STIFFENING: (f64, f64) = (30.0, 1e-5);
/// A form's steps aim no lower than this share of the gap that is wanted.
pub const LEAST_AIM: f64 = 0.01;
/// An objective counts as if it were at least this share of its terms.
pub const LEAST_OBJECTIVE: f64 = 1e-9;
/// A form's solve makes progress when its gap or a residual falls by this factor.
pub const PROGRESS: f64 = 0.9;
pub const MAX_FORM_ITERATIONS: usize = 500;
