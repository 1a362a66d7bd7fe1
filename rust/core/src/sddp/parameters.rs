//! The tuning constants of SDDP. They apply to scaled programs. Work is counted roughly in
//! nanoseconds, but by operations, so that a seed repeats a run.

/// Modellers write bounds of this size to mean none.
pub const INFINITE: f64 = 1e20;
/// The relative error that the sparse method may leave in a row, and in the optimality conditions.
pub const FEASIBILITY: f64 = 1e-9;
pub const ACCURACY: f64 = 1e-9;
/// The shares by which a state on the edge of the feasible set may move. The last is above any error
/// that the sparse method leaves.
pub const LEEWAYS: [f64; 2] = [1e-8, 1e-6];
/// A thread gives up once so many feasibility cuts in a row were known already.
pub const MOST_REPEATS: usize = 1000;
/// Beside a cut's slope, an entry of θ below this may be too small for a pivot.
pub const TINY_WEIGHT: f64 = 1e-6;
/// How often the dense method may try again when its answer fails the check.
pub const ROUNDS: usize = 3;

/// A cut becomes a row when it is violated by this share, and joins its pool when it gains this one.
pub const CUT_VIOLATION: f64 = 1e-11;
pub const CUT_GAIN: f64 = 1e-12;
/// Cuts tie at a state if they are within this share, and are one if their slopes are within this.
pub const TIE: f64 = 1e-10;
pub const LIKE_SLOPES: f64 = 1e-6;
/// To become a row, a cut must also be violated by this share of the most that any is.
pub const NEAR_WORST: f64 = 0.5;
/// The cuts that stay rows once there are twice as many: a fixed number, and some for each state.
pub const HELD_CUTS: (usize, usize) = (4, 1);
/// The latest so many cuts stay in any case: few trial states say little of where a cut helps.
pub const RECENT_CUTS: usize = 128;
/// Whatever its memory, a pool has room for so many trial states for each number of the state.
pub const MIN_TRIALS: usize = 8;
/// A layer is solved in a future's place if it has at most so many times its children.
pub const WIDEST_LAYER: f64 = 8.0;
/// Beyond the mean, clusters of outcomes have at least so many members.
pub const CLUSTER_SIZE: usize = 8;
/// Each outcome is followed by the nearest of the next so many.
pub const NEAREST_NEIGHBOURS: usize = 100;

/// An unbounded program is solved within a box, which grows by this factor until it is the largest.
pub const FIRST_BOX: f64 = 1e3;
pub const BOX_GROWTH: f64 = 30.0;
pub const LARGEST_BOX: f64 = 1e11;
/// A pass from its edge is idle if it moves the objective by less than this share. The largest box
/// allows so many in a row, for each number of the state and for five more.
pub const BOX_GAIN: f64 = 1e-3;
pub const BOX_PATIENCE: usize = 10;
/// A curve takes part in the way to the box's edge if it goes this share of it.
pub const CURVED_RAY: f64 = 1e-6;
/// A thread gives up after so many times as many solves of one node within its box.
pub const MOST_BOXED: usize = 20;
/// Beyond this, a state is taken to grow for ever.
pub const LARGEST_STATE: f64 = 1e17;

/// The most steps of a forward pass: in a cycle, and otherwise for each node, since it steps back
/// from an infeasible state.
pub const LONGEST_PATH: usize = 100_000;
pub const DETOURS: usize = 4;

/// In a cycle the chance of going on is the discount, but at least this.
pub const LEAST_SURVIVAL: f64 = 0.8;
/// This share of the passes mostly takes the costliest outcomes. A run of those is too rare to be
/// drawn, and yet may meet a penalty or an infeasible state.
pub const STRESSED_PASSES: f64 = 0.05;
/// Under risk, this share of a forward pass's draws follows the measure's weights.
pub const AVERSE_DRAWS: f64 = 0.5;

/// A simulated path through a cycle is discounted down to this factor, and then ends by chance.
pub const ROULETTE: f64 = 0.3;
/// A walk of the tree uses all threads down to the first depth, and takes a new stack of so many
/// bytes at each multiple of the second.
pub const WALK_DEPTHS: (usize, usize) = (50, 2000);
pub const WALK_STACK: usize = 64 << 20;
/// The most states that one walk of the tree hands to the backward pass.
pub const MOST_TRIALS: usize = 100_000;

/// The memory for all the programs that threads keep alive.
pub const NODE_BYTES: usize = 1 << 30;
/// The driver hears of the passes about this often.
pub const SLICE: std::time::Duration = std::time::Duration::from_millis(50);
/// Clusters of outcomes serve for at least so many passes, and then until the later half of those
/// has raised the bound by less than this share.
pub const COARSE_PASSES: usize = 4;
pub const COARSE_GAIN: f64 = 0.1;

/// The run looks whether to end each time that its work has grown by this factor.
pub const CHECK_GROWTH: f64 = 1.3;
/// The shares of the work that go to a look at the policy, to valuing it in the end, and to that at
/// a limit.
pub const GLANCE_SHARE: f64 = 0.02;
pub const FINAL_SHARE: f64 = 0.25;
pub const LIMIT_SHARE: f64 = 0.1;
/// So much work is not worth saving: at a limit; and for the passes, and the simulation, on which a
/// run ends by itself.
pub const SMALL_WORK: f64 = 2e7;
pub const EVIDENCE_WORK: f64 = 2e8;
/// While a gap is left, a settled bound ends a run only after this much work, or so many passes.
pub const PATIENCE: (f64, usize) = (1e10, 20_000);
/// The fewest paths whose mean is taken for normal: by their costs, and by their residuals.
pub const MIN_PATHS: (usize, usize) = (30, 60);
pub const MAX_PATHS: usize = 100_000;
/// The fewest passes after which a bound may count as settled.
pub const MIN_PASSES: usize = 50;
/// With no tolerance given, a bound has settled once it rises by less than the first share of
/// itself in a pass, and by less than the second for a unit of work.
pub const SLOW_PASS: f64 = 1.5e-5;
pub const SLOW_WORK: f64 = 5e-13;
/// With one, once the later half of the passes has raised it by less than this share of that.
pub const STANDSTILL: f64 = 0.01;
/// A simulation ends a run only if the later half of the passes has raised the bound by at most so
/// many times the tolerance.
pub const STEADY: f64 = 2.0;
/// A tree is walked, to value the policy exactly, if that takes at most this much work.
pub const WALK_WORK: f64 = 1e10;
/// One that was expected to is given up after this much.
pub const LONGEST_WALK: f64 = 1e11;
/// At a limit it may take so many times a simulation's work.
pub const LIMIT_WALK: f64 = 5.0;
/// With no tolerance given, a settled run gives up its proof once its passes have taken this much.
pub const PROOF_WORK: f64 = 5e10;
/// A policy's decision takes about the work of so many solves of a backward pass.
pub const COLD_SOLVE: f64 = 4.0;

/// A node holds so many points of a hull as columns: a fixed number, and some for each state. It
/// takes in so many at a time, if they gain this share.
pub const HULL_SLOTS: (usize, usize) = (8, 3);
pub const NEW_POINTS: usize = 3;
pub const HULL_GAIN: f64 = 1e-9;
/// That share grows once a solve has taken so many rounds for each slot.
pub const POINT_ROUNDS: u64 = 10;
/// Leaving a hull costs so many times the steepest cut's slope. For a state that leaves all the
/// same, the price may be raised by the second factor, `HULL_RAISES` times.
pub const HULL_PENALTY: (f64, f64) = (10.0, 300.0);
pub const HULL_RAISES: i32 = 2;
/// A state that is outside by this share is there by rounding.
pub const HULL_MARGIN: f64 = 1e-10;
/// For each point there are so many visited states: the first number for each solve that the point
/// takes, and at most the second. Each is compared with so many of its neighbours.
pub const CANDIDATES: (f64, f64) = (0.1, 4.0);
pub const NEIGHBOURS: usize = 12;
/// A frame's box extends beyond the visited states by this share of their range, or to a bound
/// that is within so many times that.
pub const FRAME_MARGIN: f64 = 0.5;
pub const FRAME_SNAP: f64 = 6.0;
/// One thread bounds at most so many points at a time.
pub const SWEEP_CHUNK: usize = 1024;
/// Sweeps around a cycle end once one closes less than this share of the gap. The shifts after each
/// take at most so many rounds.
pub const SWEEP_GAIN: f64 = 0.1;
pub const MOST_SHIFTS: usize = 100_000;
/// The memory for the points of one inner approximation.
pub const PROOF_BYTES: f64 = 5e8;
/// Beyond so many states none is attempted.
pub const MOST_PROVED_STATES: usize = 50;
/// The proof's work over the passes': while it is of no use, while it is or may be, and at most.
pub const PROOF_SHARES: [f64; 3] = [0.03, 0.42, 0.5];
/// It may be of use once the later half of the passes has raised the bound by at most this share, if
/// it is forecast to be within the run's patience, or by so many times the work so far.
pub const PROOF_GAIN: f64 = 0.05;
pub const PROOF_HORIZON: f64 = 2.5;
/// Each attempt has at least so many times the work of the one before: if that was forecast to be
/// enough, and in any case. It is given at most the third, since a forecast far ahead is often wrong.
pub const PROOF_GROWTH: (f64, f64, f64) = (1.2, 2.0, 5.0);
/// A forecast believes at most so many times the usual rate of convergence.
pub const FASTEST_PROOF: f64 = 2.0;
/// A point's bound takes about the work of so many cuts.
pub const INNER_SOLVE: f64 = 6.0;
/// The work up to which a run that could end waits for a proof: without a tolerance, with one, and
/// with one under risk, where there is no other evidence. A longer run waits for one more check. None
/// waits beyond so many passes.
pub const PROOF_PATIENCE: (f64, f64, f64) = (2e9, 2.5e10, 5e11);
pub const PROOF_PASSES: f64 = 80_000.0;
/// A policy with a wider proved gap is not preferred to one that could not be valued.
pub const WIDEST_PROOF: f64 = 0.2;
/// Curved stages are solved to this share of the bound's latest rise.
pub const LOOSENESS: f64 = 0.01;
/// They are solved at least and at most so finely, as shares of a tangent's terms and a floor.
pub const LOOSEST: f64 = 1e-3;
pub const CURVE_ACCURACY: f64 = 1e-9;
pub const CURVE_FLOOR: f64 = 0.01;
/// The dense and the sparse method would not notice a tangent that is violated by less.
pub const LEAST_VIOLATIONS: [f64; 2] = [3e-11, 3e-9];
/// A curve has so many rows for each of its columns.
pub const TANGENT_SLOTS: usize = 3;
/// A tangent's slope is within this logarithm of the one before, if such a one will do.
pub const TANGENT_STEP: f64 = 3.0;
/// It is within the first of these of the curve's middle; in a pass, within the second times the
/// logarithm of the looseness.
pub const WIDEST_RANGE: f64 = 100.0;
pub const PASS_RANGE: f64 = 1.2;
/// Near 0, a power gains its slope over its exponent. So there a price counts so many times.
pub const APEX: f64 = 20.0;
/// The rounds of tangents after which a small and a large program go to the oracle, and those that
/// follow if it fails. It is asked so many times at most, while its answer violates a cut.
pub const TANGENT_ROUNDS: [usize; 2] = [60, 30];
pub const MOST_TANGENT_ROUNDS: usize = 2000;
pub const ORACLE_ROUNDS: usize = 30;
/// The tangents at its answer lie this share to either side.
pub const ORACLE_SPREAD: f64 = 1e-4;

/// A row is divided by its largest entry, but by no more than the first of these times its others. An
/// integer's entry may then be as large as the second.
pub const BIG_M: (f64, f64) = (16.0, 1e12);
/// A cut is flattened if a slope is so many times its value.
pub const STEEP: f64 = 100.0;
/// Rounding the integers may move a row by this much.
pub const LEAK: f64 = 1e-10;
/// The least relative gap to which a stage's integers are searched.
pub const INTEGER_GAP: f64 = 1e-9;
/// Until the bound stands still, a pass's searches end after so many nodes.
pub const CUT_NODES: f64 = 500.0;
/// A cut has done its job if it closes this share of what the cuts lack at its state. Whatever they
/// were last seen to lack, it has not if it gains less than the second share of its value.
pub const CUT_SUCCESS: f64 = 0.3;
pub const IDLE_GAIN: f64 = 1e-5;
/// The steps towards a Lagrangian cut that raise only some prices, and all the steps.
pub const LAGRANGIAN_STEPS: (usize, usize) = (10, 30);
/// They end once the cut can gain no more than this share of what it lacks. A price moves only if it
/// raises the cut by the second number for each unit.
pub const LAGRANGIAN_GAIN: f64 = 0.01;
pub const PRICE_INERTIA: f64 = 1e-4;
/// A feasibility cut for integers must be violated by this share.
pub const CLEAR_SEPARATION: f64 = 1e-5;
/// A solve with integers, or with curves, is guessed to take so many times a linear one's work.
pub const HARD_SOLVES: (f64, f64) = (20.0, 10.0);
/// With integers, paths may meet at few states. A walk that counts on that gets this share of the
/// work so far, and at the end of the run at least this much.
pub const MERGING_WALK: (f64, f64) = (0.2, 2e9);
/// A plan applies within these shares of its state, and of its outcome.
pub const PLAN_MATCH: (f64, f64) = (1e-5, 1e-9);
