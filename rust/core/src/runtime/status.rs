//! How a run ends, and what it has proved.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// A feasible policy and a bound lie within the tolerance of each other.
    Optimal,
    /// The residuals are far below the tolerance, but the bound or the policy is missing or loose.
    Converged,
    /// More passes are unlikely to help.
    Stalled,
    TimeLimit,
    PassLimit,
    Interrupted,
    /// One scenario by itself, or with None the scenarios together.
    Infeasible(Option<usize>),
    /// In one scenario's own variables, or with None in the shared ones.
    Unbounded(Option<usize>),
}

/// Decisions for every scenario, equal wherever scenarios share a node.
#[derive(Clone, Debug)]
pub struct Policy {
    /// Scenarios × listed variables.
    pub x: Vec<f64>,
    pub costs: Vec<f64>,
    pub objective: f64,
    /// The expected sum of the absolute values of the objective's terms.
    pub magnitude: f64,
    /// By how much the objective may be too low, since the rows hold only to a tolerance.
    pub error: f64,
}

/// The gap that every solver reports: `|objective - bound|` over the larger of the two in size.
///
/// An optimum of 0 has no relative gap, so the gap is 0 where neither number exceeds `zero`, the
/// rounding error of the solver that found them.
pub fn relative_gap(objective: f64, bound: f64, zero: f64) -> f64 {
    if !(objective.is_finite() && bound.is_finite()) {
        return f64::INFINITY;
    }
    let larger = objective.abs().max(bound.abs());
    if larger <= zero { 0.0 } else { (objective - bound).abs() / larger }
}

/// The size below which an objective counts as zero, given the sum of the sizes of its terms and
/// the size of an ordinary term.
///
/// The solvers' error grows with those terms, which can be huge around an optimum that is small and
/// yet matters. So zero must also be small next to an ordinary term and in absolute terms, or else
/// be mere rounding. Even rounding does not make an amount above 0.01 count as zero.
pub fn objective_noise(magnitude: f64, cost_scale: f64, tol: f64) -> f64 {
    let (small, rounding) = (0.01 * tol * cost_scale.min(1.0), (1e-13 * magnitude).min(0.01));
    (1e-8 * magnitude + 1e-9 * cost_scale).min(small.max(rounding))
}

/// By how much a policy's value may be too low because it meets the constraints only to a
/// tolerance, or is a difference of huge terms. With a larger error it does not count as feasible.
/// `zero` is the [`objective_noise`].
pub fn allowed_error(objective: f64, zero: f64, tol: f64) -> f64 {
    (0.1 * tol).max(1e-7) * objective.abs() + zero
}
