//! The interior-point oracle: the Clarabel crate, for every cone and as the last resort.

mod standard;

use clarabel::solver::{DefaultInfo, DefaultSettings, DefaultSolver, IPSolver, SolverStatus};

use self::standard::Standard;
use super::scaled::Scaled;
use super::{Kind, Outcome};
use crate::linalg::dense;
use crate::model::tolerances::ROUNDING;
use crate::{Error, Result, Stop};

/// A bound beyond this would spoil the solver's scaling, and is left out unless it binds.
const FAR: f64 = 1e7;
/// The objective is scaled so that its smallest cost is at least the first of these, if its largest
/// cost and proximal weight can stay below the second. Clarabel's tolerances are in part absolute.
const COST_RANGE: (f64, f64) = (1e-3, 1e8);
/// Clarabel's settings in each attempt: the longest step, as a share of the way to the cone's
/// boundary; whether it equilibrates; and its static regularisation.
const ATTEMPTS: [(f64, bool, f64); 3] =
    [(0.99, true, 1e-8), (0.9, false, 1e-8), (0.8, true, 1e-10)];
/// An answer proves a bound only if its dual residuals are worth less than this share of its terms.
const MAX_DRIFT: f64 = 1e-6;

#[derive(Default)]
pub struct Solution {
    pub outcome: Outcome,
    pub x: Vec<f64>,
    /// Of the columns' bounds, then the rows; positive at an upper bound.
    pub multipliers: Vec<f64>,
    /// The proximal terms' derivatives, which under a stiff penalty `x` has too few digits for.
    pub prox_slopes: Vec<f64>,
    /// The objective less a lower bound on it.
    pub gap: f64,
    pub work: f64,
    /// Whether it took more than one attempt.
    pub retried: bool,
    /// What Clarabel offers as proof: the multipliers of `Infeasible`, or the ray of `Unbounded`.
    certificate: Vec<f64>,
}

pub fn solve(call: &Scaled, stop: &Stop) -> Result<Solution> {
    let stiffest = call.weight.iter().fold(0.0, |a, &b| b.max(a));
    let factor = (COST_RANGE.0 / call.programs.smallest.0)
        .min(COST_RANGE.1 / call.programs.largest_cost)
        .clamp(1.0, 1e6)
        .min(COST_RANGE.1 / stiffest);
    let is_far = |bound: &f64| bound.is_finite() && bound.abs() >= FAR;
    let mut far = if call.lower.iter().chain(call.upper).any(is_far) { FAR } else { f64::INFINITY };
    let (mut form, mut work) = (Standard::new(call, factor, far), 0.0);
    // Clarabel's latest claim that there is no solution, if its certificate did not hold.
    let mut unproved = None;
    for attempt in 0..ATTEMPTS.len() {
        let strict = unproved.is_some();
        let mut found = run(&form, call, attempt, strict, stop)?;
        if far.is_finite()
            && !(found.outcome == Outcome::Solved && keeps_far_bounds(call, &found.x))
        {
            far = f64::INFINITY;
            form = Standard::new(call, factor, far);
            found = run(&form, call, attempt, strict, stop)?;
        }
        work += found.work;
        if needs_proof(call.kind, found.outcome) && !is_proved(&form, call, &found) {
            unproved = Some(std::mem::replace(&mut found.outcome, Outcome::Failed));
        }
        if let (Some(claim), Outcome::Failed) = (unproved, found.outcome) {
            // A program that asks only this question gives a much cleaner certificate.
            let question = match claim {
                Outcome::Infeasible => Standard::new(call, 0.0, far),
                _ => form.recession(),
            };
            let second = run(&question, call, attempt, true, stop)?;
            work += second.work;
            if second.outcome == claim && is_proved(&form, call, &second) {
                found.outcome = claim;
            }
        }
        if found.outcome != Outcome::Failed {
            found.multipliers.iter_mut().for_each(|y| *y /= factor);
            let proves = !is_rough(call, attempt) && factor >= 1e-2;
            found.gap = if proves { found.gap / factor } else { f64::INFINITY };
            return Ok(Solution { work, retried: attempt > 0, ..found });
        }
    }
    Ok(Solution { work, retried: true, ..Solution::default() })
}

/// The last attempt at a step accepts a rough answer, which helps the method but proves no bound.
fn is_rough(call: &Scaled, attempt: usize) -> bool {
    call.kind == Kind::Step && attempt == 2
}

/// Whether this answer can end a run. Any other at worst costs it one bound, policy or ray.
fn needs_proof(kind: Kind, outcome: Outcome) -> bool {
    matches!(
        (kind, outcome),
        (Kind::Step, Outcome::Infeasible) | (Kind::Step | Kind::Policy, Outcome::Unbounded)
    )
}

fn is_proved(form: &Standard, call: &Scaled, found: &Solution) -> bool {
    match found.outcome {
        Outcome::Infeasible => form.for_checks(call).violation(&found.certificate) > 0.0,
        _ => form.for_checks(call).is_ray(&found.certificate),
    }
}

/// A `strict` solve goes on for as long as it makes progress before it says there is no solution.
fn settings(call: &Scaled, attempt: usize, strict: bool) -> DefaultSettings<f64> {
    let tolerance = call.accuracy.clamp(1e-10, 1e-8);
    // Near a cone's boundary Clarabel loses feasibility as it closes the last digits of the gap,
    // so the last attempt stops sooner.
    let (gap, feasibility) = if attempt == 2 { (1e-8, 1e-8) } else { (0.1 * tolerance, tolerance) };
    let rough = if is_rough(call, attempt) { 100.0 } else { 1.0 };
    let (max_step_fraction, equilibrate_enable, static_regularization_constant) = ATTEMPTS[attempt];
    DefaultSettings {
        verbose: false,
        max_threads: 1,
        tol_gap_abs: gap,
        tol_gap_rel: gap,
        tol_feas: feasibility,
        tol_infeas_rel: if strict { 1e-18 } else { 1e-8 },
        reduced_tol_gap_abs: 1e-6 * rough,
        reduced_tol_gap_rel: 1e-6 * rough,
        reduced_tol_feas: 1e-7 * rough,
        reduced_tol_infeas_rel: 1e-6,
        max_step_fraction,
        equilibrate_enable,
        static_regularization_constant,
        ..DefaultSettings::default()
    }
}

fn keeps_far_bounds(call: &Scaled, x: &[f64]) -> bool {
    let rows =
        (0..call.programs.rows()).map(|row| call.programs.matrix.dot(row, call.numbers.matrix, x));
    x.iter().copied().chain(rows).all(|value| value.abs() < FAR)
}

/// One solve. A `strict` one may run off towards infinity, so even a step's gap is checked.
fn run(
    form: &Standard,
    call: &Scaled,
    attempt: usize,
    strict: bool,
    stop: &Stop,
) -> Result<Solution> {
    let Standard { hessian, cost, matrix, right, cones, .. } = form;
    let settings = settings(call, attempt, strict);
    let mut solver = DefaultSolver::new(hessian, cost, matrix, right, cones, settings)
        .map_err(|error| Error::Solve(format!("Clarabel refused a subproblem: {error}")))?;
    let flag = stop.clone();
    solver.set_termination_callback(move |_: &DefaultInfo<f64>| flag.is_raised());
    solver.solve();
    stop.check()?;
    let found = &solver.solution;
    // Clarabel's tolerances are relative to norms, so a large answer may have large residuals.
    let (dual, sizes, primal_error) = form.residuals(&found.x, &found.s, &found.z);
    let free: Vec<f64> =
        found.x.iter().zip(&form.origin).map(|(shift, origin)| origin + shift).collect();
    let clamping = form.factor * call.clamping_cost(&free);
    let over_x = |terms: &[f64]| form.factor * dense::sum(terms, &free, |a, x| (a * x).abs());
    let drift = over_x(&dual);
    let gap = (found.obj_val - found.obj_val_dual).abs() + drift + clamping;
    let size_of_terms = 1.0
        + dense::sum(&found.x, cost, |x, c| (x * c).abs())
        + dense::sum(&found.z, right, |z, b| (z * b).abs());
    let sound = match call.kind {
        Kind::Step if !strict && call.weight.iter().any(|&weight| weight > 0.0) => true,
        Kind::Policy => primal_error <= 1e-6 * size_of_terms,
        _ => gap <= 1e-3 * (1.0 + found.obj_val.abs()),
    };
    let (outcome, certificate) = match found.status {
        SolverStatus::Solved | SolverStatus::AlmostSolved if sound => (Outcome::Solved, Vec::new()),
        SolverStatus::PrimalInfeasible | SolverStatus::AlmostPrimalInfeasible => {
            (Outcome::Infeasible, found.z.clone())
        }
        SolverStatus::DualInfeasible | SolverStatus::AlmostDualInfeasible => {
            (Outcome::Unbounded, found.x.clone())
        }
        _ => (Outcome::Failed, Vec::new()),
    };
    let prox_slopes: Vec<f64> =
        call.weight.iter().zip(&found.x).map(|(w, shift)| w * shift).collect();
    // With larger residuals the optimum may be of another size altogether.
    let terms = over_x(call.cost) + over_x(&prox_slopes) + form.factor * call.quadratic(&free).1;
    let is_near = drift <= MAX_DRIFT * (terms + form.factor * call.floors().0 * call.floors().1);
    let hidden = form.factor * call.hidden_gain(&free, |j| dual[j], &sizes);
    let gap = if is_near { gap + hidden + ROUNDING * over_x(&sizes) } else { f64::INFINITY };
    let x = free.iter().enumerate().map(|(j, &x)| call.clamped(j, x)).collect();
    let mut multipliers = vec![0.0; call.lower.len()];
    for (&(var, sign), z) in form.vars.iter().zip(&found.z) {
        multipliers[var] += sign * z;
    }
    let size = call.numbers.matrix.len() + call.numbers.hessian.len() + call.lower.len();
    let work = 60.0 * f64::from(found.iterations + 3) * size as f64;
    Ok(Solution { outcome, x, multipliers, prox_slopes, gap, work, retried: false, certificate })
}
