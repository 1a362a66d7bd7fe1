//! The interior-point oracle: the Clarabel crate, for every cone and as the last resort.

use clarabel::algebra::CscMatrix;
use clarabel::solver::{
    DefaultInfo, DefaultSettings, DefaultSolver, IPSolver, SolverStatus, SupportedConeT,
};

use super::scaled::Scaled;
use super::{Kind, Outcome};
use crate::model::Cone;
use crate::{Error, Result, Stop};

pub struct Solution {
    pub outcome: Outcome,
    pub x: Vec<f64>,
    /// Of the columns' bounds, then the rows; positive at an upper bound.
    pub multipliers: Vec<f64>,
    /// The objective less a lower bound on it.
    pub gap: f64,
    pub work: f64,
}

#[derive(Default)]
struct Triplets(Vec<usize>, Vec<usize>, Vec<f64>);

impl Triplets {
    fn push(&mut self, row: usize, column: usize, value: f64) {
        if value != 0.0 {
            self.0.push(row);
            self.1.push(column);
            self.2.push(value);
        }
    }

    fn matrix(self, rows: usize, columns: usize) -> CscMatrix<f64> {
        if self.2.is_empty() {
            return CscMatrix::zeros((rows, columns));
        }
        CscMatrix::new_from_triplets(rows, columns, self.0, self.1, self.2)
    }
}

/// The program in Clarabel's form, in the variable `x - origin`. Measuring from the proximal
/// centre keeps a stiff penalty out of the sizes to which the tolerances are relative.
struct Standard {
    origin: Vec<f64>,
    hessian: CscMatrix<f64>,
    cost: Vec<f64>,
    matrix: CscMatrix<f64>,
    right: Vec<f64>,
    cones: Vec<SupportedConeT<f64>>,
    /// For each row, the line of the scaled program and the sign that it has here.
    lines: Vec<(usize, f64)>,
}

impl Standard {
    fn new(call: &Scaled) -> Self {
        let (programs, n) = (call.programs, call.programs.columns());
        let (lower, upper) = (call.lower, call.upper);
        let free = |j: usize| lower[j] != upper[j];
        let origin: Vec<f64> =
            (0..n).map(|j| if free(j) { call.center[j] } else { lower[j] }).collect();
        let mut cost = call.cost.to_vec();
        call.add_curvature(call.scale, &origin, &mut cost);
        let mut hessian = Triplets::default();
        for ((column, row), value) in programs.hessian.entries().zip(call.numbers.hessian) {
            if free(row) && free(column) {
                hessian.push(row, column, call.scale * value);
            }
        }
        for (j, cost) in cost.iter_mut().enumerate() {
            // A fixed column drops out: its equation would leave the program no interior.
            hessian.push(j, j, if free(j) { call.weight[j] } else { 1.0 });
            *cost = if free(j) { *cost } else { 0.0 };
        }
        let entries = |line: usize| -> Vec<(usize, f64)> {
            let Some(row) = line.checked_sub(n) else { return vec![(line, 1.0)] };
            let places = programs.matrix.span(row);
            places.map(|place| (programs.matrix.index(place), call.numbers.matrix[place])).collect()
        };
        let linear = 0..n + programs.linear_rows();
        let holds_already = |line: usize| {
            let entries = entries(line);
            let value: f64 = entries.iter().map(|&(j, a)| a * origin[j]).sum();
            let slack = 100.0 * call.accuracy * (value.abs() + programs.finest.1.max(1e-2));
            entries.iter().all(|&(j, a)| !free(j) || a == 0.0)
                && (lower[line] - slack..=upper[line] + slack).contains(&value)
        };
        let (equal, unequal): (Vec<usize>, Vec<usize>) =
            linear.clone().filter(|&k| !holds_already(k)).partition(|&k| lower[k] == upper[k]);
        let mut lines: Vec<(usize, f64)> = equal.iter().map(|&k| (k, 1.0)).collect();
        lines.extend(unequal.iter().filter(|&&k| upper[k].is_finite()).map(|&k| (k, 1.0)));
        lines.extend(unequal.iter().filter(|&&k| lower[k].is_finite()).map(|&k| (k, -1.0)));
        let mut cones = vec![
            SupportedConeT::ZeroConeT(equal.len()),
            SupportedConeT::NonnegativeConeT(lines.len() - equal.len()),
        ];
        lines.extend((linear.end..lower.len()).map(|k| (k, -1.0)));
        cones.extend(programs.cones.iter().map(|cone| match *cone {
            Cone::SecondOrder(rows) => SupportedConeT::SecondOrderConeT(rows),
            Cone::Exponential => SupportedConeT::ExponentialConeT(),
            Cone::Power(exponent) => SupportedConeT::PowerConeT(exponent),
        }));
        let (mut matrix, mut right) = (Triplets::default(), Vec::new());
        for (row, &(line, sign)) in lines.iter().enumerate() {
            let mut side = if sign > 0.0 { upper[line] } else { lower[line] };
            for (j, value) in entries(line) {
                side -= value * origin[j];
                matrix.push(row, j, if free(j) { sign * value } else { 0.0 });
            }
            right.push(sign * side);
        }
        let (hessian, matrix) = (hessian.matrix(n, n), matrix.matrix(lines.len(), n));
        Self { origin, hessian, cost, matrix, right, cones, lines }
    }
}

pub fn solve(call: &Scaled, stop: &Stop) -> Result<Solution> {
    let form = Standard::new(call);
    let tolerance = call.accuracy.clamp(1e-10, 1e-8);
    let first = DefaultSettings {
        verbose: false,
        max_threads: 1,
        tol_gap_abs: tolerance * 0.1,
        tol_gap_rel: tolerance * 0.1,
        tol_feas: tolerance,
        reduced_tol_gap_abs: 1e-6,
        reduced_tol_gap_rel: 1e-6,
        reduced_tol_feas: if call.kind == Kind::Step { 1e-6 } else { 1e-7 },
        reduced_tol_infeas_rel: 1e-6,
        ..DefaultSettings::default()
    };
    let careful =
        DefaultSettings { max_step_fraction: 0.9, equilibrate_enable: false, ..first.clone() };
    let lenient = DefaultSettings {
        max_step_fraction: 0.8,
        static_regularization_constant: 1e-10,
        max_iter: 500,
        reduced_tol_gap_abs: 1e-4,
        reduced_tol_gap_rel: 1e-4,
        reduced_tol_feas: 1e-5,
        ..first.clone()
    };
    let mut work = 0.0;
    // A rough step still helps the method, though it proves nothing.
    let attempts = if call.kind == Kind::Step { 3 } else { 2 };
    for (attempt, settings) in [first, careful, lenient].into_iter().take(attempts).enumerate() {
        let mut solution = attempt_with(&form, call, settings, stop)?;
        work += solution.work;
        if solution.outcome != Outcome::Failed {
            solution.gap = if attempt == 2 { f64::INFINITY } else { solution.gap };
            return Ok(Solution { work, ..solution });
        }
    }
    Ok(Solution { outcome: Outcome::Failed, x: vec![], multipliers: vec![], gap: 0.0, work })
}

fn attempt_with(
    form: &Standard,
    call: &Scaled,
    settings: DefaultSettings<f64>,
    stop: &Stop,
) -> Result<Solution> {
    let Standard { hessian, cost, matrix, right, cones, .. } = form;
    let mut solver = DefaultSolver::new(hessian, cost, matrix, right, cones, settings)
        .map_err(|error| Error::Solve(format!("Clarabel refused a subproblem: {error}")))?;
    let flag = stop.clone();
    solver.set_termination_callback(move |_: &DefaultInfo<f64>| flag.is_raised());
    solver.solve();
    stop.check()?;
    let found = &solver.solution;
    let outcome = match found.status {
        SolverStatus::Solved | SolverStatus::AlmostSolved => Outcome::Solved,
        SolverStatus::PrimalInfeasible | SolverStatus::AlmostPrimalInfeasible => {
            Outcome::Infeasible
        }
        SolverStatus::DualInfeasible | SolverStatus::AlmostDualInfeasible => Outcome::Unbounded,
        _ => Outcome::Failed,
    };
    let x = (found.x.iter().zip(&form.origin).enumerate())
        .map(|(j, (shift, origin))| (origin + shift).max(call.lower[j]).min(call.upper[j]))
        .collect();
    let mut multipliers = vec![0.0; call.lower.len()];
    for (&(line, sign), z) in form.lines.iter().zip(&found.z) {
        multipliers[line] += sign * z;
    }
    let size = call.numbers.matrix.len() + call.numbers.hessian.len() + call.lower.len();
    let work = 60.0 * f64::from(found.iterations + 3) * size as f64;
    Ok(Solution { outcome, x, multipliers, gap: (found.obj_val - found.obj_val_dual).abs(), work })
}
