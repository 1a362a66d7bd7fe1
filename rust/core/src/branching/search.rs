//! Small mixed-integer linear programs, by plain branch and bound. It proves an easy one in a
//! fraction of the time that a full solver takes to set up, and hands the others over.

use std::time::Instant;

use super::parameters::*;
use super::tree::{Node, Relaxed, Tree, is_nearly_whole, round_bounds};
use crate::linalg::dense;
use crate::lp::{Basis, Outcome, OwnedProgram, Program, Simplex};
use crate::{Result, Stop};

/// When a search may end.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Gaps in the objective.
    pub absolute: f64,
    pub relative: f64,
    /// The objective's, which counts in the relative gap.
    pub constant: f64,
    /// For the [`MipSolver`].
    pub nodes: f64,
    /// It counts only once there is a point.
    pub seconds: f64,
}

impl Limits {
    pub fn within(absolute: f64) -> Self {
        Self {
            absolute,
            relative: 0.0,
            constant: 0.0,
            nodes: f64::INFINITY,
            seconds: f64::INFINITY,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Found {
    /// Feasible and exactly integral, the best first.
    pub points: Vec<Vec<f64>>,
    /// Infinite if there is no feasible point.
    pub bound: f64,
    /// Whether the limits ask for no more.
    pub is_final: bool,
    pub work: f64,
}

/// A full solver, with cutting planes and presolve.
pub trait MipSolver: Send + Sync {
    /// `start` is a feasible point.
    fn solve(
        &self,
        program: &Program,
        integer: &[usize],
        start: Option<&[f64]>,
        limits: Limits,
        stop: &Stop,
    ) -> Result<Found>;
}

/// It starts from a basis, and from any feasible point. `fallback` takes over if the search does
/// not end soon.
pub fn solve(
    program: &Program,
    integer: &[usize],
    (basis, start): (&Basis, Option<Vec<f64>>),
    limits: Limits,
    fallback: Option<&dyn MipSolver>,
    stop: &Stop,
) -> Result<Found> {
    let began = Instant::now();
    let mut own = Search::new(program, integer, limits, stop).run(basis, start)?;
    let Some(fallback) = fallback.filter(|_| !own.is_final) else { return Ok(own) };
    let limits = Limits { seconds: limits.seconds - began.elapsed().as_secs_f64(), ..limits };
    let start = own.points.first().map(Vec::as_slice);
    let mut found = fallback.solve(program, integer, start, limits, stop)?;
    found.points.append(&mut own.points);
    found
        .points
        .sort_by(|a, b| dense::dot(program.cost, a).total_cmp(&dense::dot(program.cost, b)));
    // A feasible point overrules a bound above its value.
    let value = found.points.first().map_or(f64::INFINITY, |x| dense::dot(program.cost, x));
    let is_refuted = found.bound - value > 1e-6 * (value.abs() + program.floors.1);
    let bound = if is_refuted { own.bound } else { found.bound.max(own.bound).min(value) };
    Ok(Found { bound, work: found.work + own.work, ..found })
}

/// As [`solve`] without a full solver, for rows and costs of any size. `start` is a feasible point.
pub fn solve_unscaled(
    mut program: OwnedProgram,
    integer: &[usize],
    start: Option<Vec<f64>>,
    limits: Limits,
) -> Result<Found> {
    let (n, OwnedProgram { rows, entries, lower, upper, .. }) = (program.cost.len(), &mut program);
    crate::error::require!(
        integer.iter().all(|&j| j < n) && start.as_ref().is_none_or(|x| x.len() == n),
        "the arrays of a mixed-integer program do not fit together"
    );
    let power_of_two = |size: f64| if size > 0.0 { size.log2().round().exp2() } else { 1.0 };
    for row in 0..rows.majors() {
        let own = &mut entries[rows.span(row)];
        let sizes = || own.iter().map(|a| a.abs()).filter(|&size| size > 0.0);
        // Beside a big-M the other entries would be lost in the tolerances.
        let ceiling = ROW_RANGE * sizes().fold(f64::INFINITY, f64::min);
        let scale = power_of_two(sizes().fold(0.0, f64::max).min(ceiling));
        own.iter_mut().chain([&mut lower[n + row], &mut upper[n + row]]).for_each(|a| *a /= scale);
    }
    let program = &program.view(FEASIBILITY, ACCURACY);
    Search::new(program, integer, limits, &Stop::default()).run(&Basis::default(), start)
}

struct Search<'a> {
    program: &'a Program<'a>,
    integer: &'a [usize],
    limits: Limits,
    stop: &'a Stop,
    simplex: Simplex,
    /// The bounds of the latest node.
    lower: Vec<f64>,
    upper: Vec<f64>,
    ray: Vec<f64>,
    work: f64,
    most_work: f64,
}

impl<'a> Search<'a> {
    fn new(program: &'a Program, integer: &'a [usize], limits: Limits, stop: &'a Stop) -> Self {
        Self {
            most_work: (MOST_WORK.0 + MOST_WORK.1 * program.entries.len() as f64).min(WORK_CAP),
            simplex: Simplex::default(),
            lower: program.lower.to_vec(),
            upper: program.upper.to_vec(),
            ray: Vec::new(),
            work: 0.0,
            program,
            integer,
            limits,
            stop,
        }
    }

    fn run(mut self, basis: &Basis, start: Option<Vec<f64>>) -> Result<Found> {
        let (began, integer, cost) = (Instant::now(), self.integer, self.program.cost);
        let (mut tree, mut basis) = (Tree::new(cost.len(), 1), Some(basis));
        let mut value = start.as_ref().map_or(f64::INFINITY, |x| dense::dot(cost, x));
        let mut points: Vec<_> = start.into_iter().collect();
        let is_final = loop {
            let cutoff = self.cutoff(value);
            let Some(mut node) = tree.take(cutoff) else { break tree.bound() >= cutoff };
            let is_late = began.elapsed().as_secs_f64() >= self.limits.seconds;
            let is_enough = is_late && value.is_finite() && node.bound.is_finite();
            let found = if is_enough { None } else { self.relax(&node, basis.take())? };
            let Some(objective) = found else {
                tree.keep(node);
                break is_enough;
            };
            tree.raise(&mut node, objective);
            if node.bound >= cutoff {
                tree.close(node.bound);
                continue;
            }
            let relaxed = self.relaxed(objective);
            let is_first = node.is_root() && points.is_empty();
            if (is_first || is_nearly_whole(integer, &relaxed.x))
                && let Some(x) = self.dive(node.clone(), relaxed.x.clone())?
                && dense::dot(cost, &x) < value
            {
                value = dense::dot(cost, &x);
                points.insert(0, x);
                points.truncate(KEPT_POINTS);
            }
            let cutoff = self.cutoff(value);
            if node.bound >= cutoff {
                tree.close(node.bound);
                continue;
            }
            let probe = |child: &Node| Ok(self.relax(child, None)?.unwrap_or(f64::NEG_INFINITY));
            tree.branch(node, (&relaxed, integer), cutoff, probe)?;
        };
        Ok(Found { points, bound: tree.bound().min(value), is_final, work: self.work })
    }

    fn cutoff(&self, value: f64) -> f64 {
        let Limits { absolute, relative, constant, .. } = self.limits;
        let gap = absolute.max(relative * (value + constant).abs()).max(1e-13 * value.abs());
        if value.is_finite() { value - gap } else { value }
    }

    /// A node's lower bound. None if its relaxation is unbounded, or the simplex method fails or
    /// has used up its work.
    fn relax(&mut self, node: &Node, basis: Option<&Basis>) -> Result<Option<f64>> {
        let Self { program, simplex, lower, upper, .. } = self;
        if self.work >= self.most_work {
            return Ok(None);
        }
        self.integer
            .iter()
            .for_each(|&j| (lower[j], upper[j]) = (program.lower[j], program.upper[j]));
        node.apply(lower, upper);
        if !round_bounds(self.integer, lower, upper) {
            return Ok(Some(f64::INFINITY));
        }
        let program = &Program { lower, upper, most_work: self.most_work - self.work, ..**program };
        let outcome = match basis {
            Some(basis) => simplex.solve(program, basis, self.stop)?,
            None => simplex.solve_again(program, self.stop)?,
        };
        self.work += simplex.take_work() + NODE_WORK;
        Ok(match outcome {
            Outcome::Solved => {
                Some(dense::dot(program.cost, &simplex.vertex.values) - simplex.vertex.gap)
            }
            Outcome::Infeasible => {
                let violation = simplex.farkas(program, &mut self.ray);
                violation.filter(|&v| v > CLEAR_VIOLATION * program.floors.0).map(|_| f64::INFINITY)
            }
            Outcome::Unbounded | Outcome::Failed => None,
        })
    }

    fn relaxed(&self, objective: f64) -> Relaxed {
        Relaxed::of(
            objective,
            &self.simplex.vertex,
            (&self.lower, &self.upper),
            self.program.cost.len(),
        )
    }

    /// Rounds one column after another, until a node's solution `x` is integral. It rounds up
    /// unless that is dear and rounding down is cheaper.
    fn dive(&mut self, mut node: Node, mut x: Vec<f64>) -> Result<Option<Vec<f64>>> {
        let (integer, cost) = (self.integer, self.program.cost);
        while integer.iter().any(|&j| x[j] != x[j].round()) {
            let fractional = integer.iter().filter(|&&j| !is_nearly_whole(&[j], &x));
            let part = |j: &&usize| x[**j] - x[**j].floor();
            let children = match fractional.max_by(|a, b| part(a).total_cmp(&part(b))) {
                Some(&j) => vec![node.child(j, x[j], 1), node.child(j, x[j], 0)],
                None => vec![node.fixed(integer, &x)],
            };
            let size = dense::sum(cost, &x, |c, x| (c * x).abs());
            let (cheap, mut least, mut best) =
                (dense::dot(cost, &x) + DEAR * size, f64::INFINITY, None);
            for child in children {
                if least > cheap
                    && let Some(bound) = self.relax(&child, None)?.filter(|&bound| bound < least)
                {
                    (least, best) =
                        (bound, Some((child, self.simplex.vertex.values[..x.len()].to_vec())));
                }
            }
            let Some(best) = best else { return Ok(None) };
            (node, x) = best;
        }
        Ok(Some(x))
    }
}
