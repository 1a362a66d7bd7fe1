//! The tuning constants of Benders decomposition. They apply to scaled programs.

/// The relative error allowed in a row of a node's program.
pub const FEASIBILITY: f64 = 3e-9;
/// A conflict is no rounding if the state must move by this share to end it.
pub const CLEAR_STATE_CHANGE: f64 = 1e-7;
/// In pricing a violated row, a smaller entry counts as this: of a continuous column, and of an
/// integer one, which has no scale factor.
pub const LEAST_ENTRY: [f64; 2] = [1e-5, 1e-12];
/// The error allowed in its optimality conditions: a share of `tol`, within these limits.
pub const ACCURACY_SHARE: f64 = 1e-3;
pub const TIGHTEST: f64 = 1e-10;
pub const LOOSEST: f64 = 1e-7;
/// A smaller violation is not taken as proof of infeasibility, until the bounds have been widened
/// by each of these shares.
pub const CLEAR_VIOLATION: f64 = 2e-8;
pub const WIDENINGS: [f64; 3] = [0.0, 1e-8, 1e-7];

/// The share of the allowed gap that may be lost by leaving out cuts that gain little.
pub const SLACK_SHARE: f64 = 0.2;
/// The most cuts kept for each tree node, and the most numbers in all cuts, which goes first.
pub const CUTS_PER_NODE: f64 = 40.0;
pub const STORED_NUMBERS: f64 = 6e7;
/// The fewest cuts that a node may keep, whatever their size.
pub const MIN_CUTS: f64 = 3.0;
/// The most numbers in the cuts that a result holds for a later run.
pub const EXPORTED_NUMBERS: usize = 1 << 20;
/// A leaf remembers the answers of its integer program for so many states.
pub const KEPT_STATES: usize = 6;
/// The most memory for the programs and factors that nodes keep between solves. Each stage has an
/// equal share, and so has each of its nodes.
pub const KEPT_BYTES: usize = 1 << 28;
/// A stage with more nodes keeps none, since fetching small factors from memory takes longer than
/// computing them in the cache.
pub const KEPT_NODES: usize = 32;
/// A row is dropped when it has not been binding in so many solves.
pub const IDLE_LIMIT: u32 = 40;
/// The most feasibility cuts that become rows at once.
pub const MAX_FEASIBILITY_CUTS: usize = 20;

/// An unbounded program is confined to a box, at first this many times the size of the start.
pub const FIRST_BOX: f64 = 10.0;
/// A box this many times larger suggests a ray, and at the second the run gives up.
pub const SUSPECT_BOX: f64 = 1e4;
pub const LARGEST_BOX: f64 = 1e14;
/// A run has stalled after so many passes with no new cut, bound or policy.
pub const PATIENCE: u32 = 10;

pub mod leaf_start {
    /// At most one leaf in so many starts in the way that has been dearer, to see if it still is.
    pub const TRIAL_INTERVAL: u32 = 24;
    /// Such trials may be expected to waste this share of the leaves' work.
    pub const TRIAL_SHARE: f64 = 0.03;
    /// The weight of a solve in the running mean of its start's work, and that of a trial.
    pub const WEIGHTS: (f64, f64) = (0.05, 0.3);
}

pub mod master {
    pub const FIRST_AGGREGATES: usize = 8;
    /// The aggregates are doubled if the master has had less than this share of the work, over at
    /// least so many solves.
    pub const SPLIT_SHARE: f64 = 0.25;
    pub const SPLIT_WAIT: u32 = 8;
    /// Idle rows are dropped early beyond so many for each aggregate and state variable.
    pub const ROWS_PER_COLUMN: usize = 3;
}

pub mod trust_region {
    /// As a share of the start's largest value.
    pub const FIRST_RADIUS: f64 = 0.05;
    /// The same, from the optimum of a similar problem.
    pub const WARM_RADIUS: f64 = 0.005;
    /// The box grows after a step to its edge that keeps this share of its predicted decrease.
    pub const GOOD_STEP: f64 = 0.5;
    /// It shrinks after a step that loses this many times its predicted decrease, or after
    /// `NULL_STEPS` bad ones.
    pub const BAD_STEP: f64 = 3.0;
    pub const NULL_STEPS: u32 = 3;
}

/// A candidate's *predicted decrease* is how far the master's objective lies below the centre's
/// value.
pub mod lshaped {
    /// A pass has at most so many candidates. With few scenarios it may make so many solves.
    pub const MAX_ITERATIONS: usize = 200;
    pub const MIN_SOLVES: usize = 20;
    /// The trust region has nothing left to give once the predicted decrease is this share of the
    /// allowed gap.
    pub const SPENT: f64 = 0.4;
    /// A candidate is rejected without a solve if known cuts show that it loses this share of its
    /// predicted decrease. The share goes from the first of these to the second as the master's
    /// work grows.
    pub const MODEL_ERROR: (f64, f64) = (0.1, 0.6);
    /// The share in the sampling phase, and the one at which a candidate's solves are abandoned.
    pub const SAMPLING_ERROR: f64 = 0.9;
    /// Scenarios are solved in any case once the master has had the work of so many passes.
    pub const MAX_IDLE: f64 = 20.0;
    /// The sampling phase solves at least so many scenarios a candidate, and at most this share.
    pub const SAMPLE: (usize, f64) = (8, 0.03);
    /// It makes sure of a policy after the work of so many passes.
    pub const FIRST_POLICY: f64 = 4.0;
    /// It ends if the trust region passes this many times the first box.
    pub const SAMPLING_BOX: f64 = 100.0;
    /// Scenarios are solved in runs of so many neighbours, at first one in `FIRST_BATCH` of them.
    pub const RUN: usize = 64;
    pub const FIRST_BATCH: usize = 16;
    /// The work of a solve that the simplex method does not count.
    pub const SOLVE_OVERHEAD: f64 = 2000.0;
}

pub mod dual_store {
    /// With fewer scenarios there is no store of duals.
    pub const MIN_SCENARIOS: usize = 9;
    /// It holds as many duals as make this many entries in the table of duals by scenarios, within
    /// these limits.
    pub const CAPACITY: (usize, usize) = (128, 1000);
    pub const TABLE: usize = 20_000_000;
    /// The most duals that one batch adds, which must fit into any store of duals.
    pub const INTAKE: usize = 128;
    /// A dual is dropped when no scenario has chosen it in so many pricings.
    pub const IDLE_LIMIT: u64 = 60;
    /// Scenarios are priced so many at a time.
    pub const BLOCK: usize = 256;
}

pub mod nested {
    /// The most aggregates of a node's children.
    pub const AGGREGATES: usize = 32;
    /// Random paths are followed if the tree has this many times as many nodes as the graph.
    pub const SHARING: f64 = 4.0;
    /// They may take this share of a pass's solves, and end after so many that give no cut.
    pub const PATH_SHARE: f64 = 0.3;
    pub const IDLE_PATHS: u32 = 6;
}

pub mod moved_cuts {
    /// Cuts keep no duals if the nodes together have more rows than this.
    pub const MOST_ROWS: usize = 2_000_000;
    /// A result holds this share of the cuts that a node may keep, in at most so many numbers.
    pub const KEPT: f64 = 0.5;
    pub const EXPORTED_NUMBERS: usize = 1 << 22;
    /// A moved cut is lowered by this share of its terms.
    pub const ROUNDING: f64 = 1e-14;
}

pub mod trials {
    /// In each stage, a warm start solves at most so many times as many programs as the tree has
    /// nodes in its widest stage.
    pub const MOST_PASSES: f64 = 2.0;
    /// The most numbers in the states that a result holds for it.
    pub const EXPORTED_NUMBERS: usize = 1 << 22;
}

pub mod branch_and_cut {
    /// The relaxation is solved no more exactly than this, and left after so many idle passes.
    pub const RELAXATION_TOL: f64 = 1e-4;
    pub const IDLE_PASSES: u32 = 3;
    /// The shares of the allowed gap for closing nodes, and for the scenarios' integer programs.
    pub const PRUNED: f64 = 0.8;
    pub const LEAF_GAP: f64 = 0.2;
    /// At first those may be off by this share of a candidate's distance from the bound.
    pub const ROUGH_GAP: f64 = 0.1;
    /// An integral node that stays this share below the best policy is split, and not closed.
    pub const INEXACT: f64 = 1e-6;
    /// A column's pseudocosts are trusted after so many branchings.
    pub const RELIABLE: u32 = 2;
    /// A pass takes this much work, or this share of all before it.
    pub const PASS_WORK: (f64, f64) = (3e7, 0.02);
    /// A fractional node gets at most so many rounds of cuts, each of which must close this share
    /// of its gap.
    pub const FRACTIONAL_ROUNDS: u32 = 5;
    pub const GAIN: f64 = 0.1;
    /// The work of stored cuts and of new ones for fractional nodes, as shares of the master's.
    pub const PRICING_SHARE: f64 = 2.0;
    pub const SOLVING_SHARE: f64 = 1.0;
    /// Beyond this share of all work, integer programs are solved only for the best node.
    pub const INTEGER_SHARE: f64 = 0.2;
    /// The first limit on an integer program's nodes. Where that leaves a candidate open, it and
    /// the share of the time grow by this factor, so many times at most.
    pub const FIRST_NODES: f64 = 200.0;
    pub const EFFORT_GROWTH: f64 = 5.0;
    pub const MAX_EFFORT: u32 = 30;
    /// The share of the time left for a search of the master, and for a candidate's scenarios.
    pub const TIME_SHARE: f64 = 0.25;
    /// The work of searches for candidates beside all other: without a policy, and with one.
    pub const HEURISTIC_SHARE: [f64; 2] = [2.0, 0.2];
    /// These are added before a point is rounded: up, since a capacity often must be, and to the
    /// nearest.
    pub const ROUNDINGS: [f64; 2] = [0.5 - 1e-12, 0.0];
    /// The most searches in one neighbourhood, and the most rounds of cuts for one candidate.
    pub const CANDIDATE_ROUNDS: usize = 10;
}
