//! A call to a linear program, as the simplex method takes it.

use super::Prepared;
use super::route::{Route, Solvers};
use crate::oracle::parameters::POLICY_ALLOWANCE;
use crate::oracle::scaled::Scaled;
use crate::oracle::simplex::{Basis, Columns, Place, Program, Pull};
use crate::oracle::{Kind, Outcome};
use crate::{Result, Stop};

/// The finest step of a staircase, as a share of how far the call may move the slopes.
const RESOLUTION: f64 = 0.1;
/// Steps suit the augmented Lagrangian method better once so many pivots, and this share of all,
/// have only gone up and down the staircases.
const MANY_CLIMBS: (usize, f64) = (30, 0.6);
/// With fewer rows than this, a neighbour's basis is used as it is.
const SETTLING_ROWS: usize = 100;

/// Another simplex code, for the programs on which rph's own fails.
pub trait Backup: Send + Sync {
    /// An optimal basis of the program without its proximal terms, if it finds one.
    fn basis(&self, program: &Program, stop: &Stop) -> Result<Option<Vec<Place>>>;
}

impl Prepared {
    /// Without the call's proximal terms.
    fn program<'a>(&'a self, scaled: &Scaled<'a>) -> Program<'a> {
        let rows = &self.programs.matrix;
        let allowance = if scaled.kind == Kind::Policy { POLICY_ALLOWANCE } else { 1.0 };
        Program {
            rows,
            entries: scaled.numbers.matrix,
            columns: self.columns.get_or_init(|| Columns::of(rows)),
            cost: scaled.cost,
            lower: scaled.lower,
            upper: scaled.upper,
            pulls: &[],
            floors: scaled.floors(),
            horizon: self.programs.largest_bound,
            feasibility: allowance * scaled.accuracy,
            accuracy: allowance * scaled.accuracy,
            most_work: f64::INFINITY,
        }
    }
}

impl Route<'_> {
    /// Fits a neighbour's basis to this scenario with the shared variables held, at the proximal
    /// centre or else at the neighbour's values. A group then falls apart, and pivots are cheap.
    pub fn settle_in(&mut self) -> Result<()> {
        let Scaled { programs, weight, center, .. } = self.scaled;
        if self.memory.latest.is_empty() || programs.rows() < SETTLING_ROWS {
            return Ok(());
        }
        let value = |(&j, latest): (&usize, &(f64, f64))| {
            if weight[j] > 0.0 { center[j] } else { latest.0 }
        };
        let values: Vec<f64> = programs.listed.iter().zip(&self.memory.latest).map(value).collect();
        if self.hold(&values)? {
            let (memory, vertex) = (&mut *self.memory, &self.solvers.simplex.vertex);
            memory.basis.clone_from(&memory.held);
            memory.latest.iter_mut().zip(values).for_each(|(latest, value)| latest.0 = value);
            if memory.alm_allowance > 0.0 {
                memory.point.restart_at_vertex(vertex, &memory.basis);
            }
        }
        Ok(())
    }

    /// Answers a call for a decision near the proximal centre with the centre itself, if it can.
    pub fn try_center(&mut self) -> Result<bool> {
        let Scaled { programs, center, .. } = self.scaled;
        let wanted = &programs.listed[..self.call.wanted.min(self.call.weight.len())];
        let is_feasible = self.hold(&wanted.iter().map(|&j| center[j]).collect::<Vec<_>>())?;
        if is_feasible {
            let x = &self.solvers.simplex.vertex.values[..programs.columns()];
            self.scaled.report(x, &[], f64::INFINITY, self.call);
        }
        Ok(is_feasible)
    }

    /// Whether the program is solved with the first listed variables held at these values, or at
    /// the bounds that those pass.
    fn hold(&mut self, values: &[f64]) -> Result<bool> {
        let (scaled, memory, simplex) = (self.scaled, &mut *self.memory, &mut self.solvers.simplex);
        let (mut lower, mut upper) = (scaled.lower.to_vec(), scaled.upper.to_vec());
        for (&j, value) in scaled.programs.listed.iter().zip(values) {
            lower[j] = value.clamp(lower[j], upper[j]);
            upper[j] = lower[j];
        }
        let program = self.family.program(scaled);
        let held =
            &Program { lower: &lower, upper: &upper, feasibility: scaled.accuracy, ..program };
        let outcome = simplex.solve(held, &memory.start_basis(true), self.stop)?;
        if outcome == Outcome::Solved {
            simplex.store(&program, &mut memory.held);
        }
        self.call.answer.work += simplex.take_work();
        Ok(outcome == Outcome::Solved)
    }

    pub fn try_simplex(&mut self) -> Result<bool> {
        let (scaled, programs, memory) = (self.scaled, self.scaled.programs, &mut *self.memory);
        let Solvers { simplex, pulls, slopes, .. } = &mut *self.solvers;
        set_pulls(scaled, self.call.weight.len(), &memory.latest, pulls);
        let program = &Program { pulls, ..self.family.program(scaled) };
        let is_leaf = scaled.kind == Kind::Policy && self.call.priced() == 0;
        let mut outcome = simplex.solve(program, &memory.start_basis(is_leaf), self.stop)?;
        if outcome == Outcome::Failed
            && let Some(backup) = self.backup
        {
            self.call.answer.fell_back = true;
            if let Some(places) = backup.basis(program, self.stop)? {
                outcome = simplex.solve(program, &Basis::of(places), self.stop)?;
            }
        }
        let work = simplex.take_work();
        self.call.answer.work += work;
        if is_leaf && outcome != Outcome::Failed {
            simplex.store(program, &mut memory.held);
        }
        if outcome != Outcome::Solved {
            return Ok(self.accepts(outcome));
        }
        let (vertex, x) = (&simplex.vertex, &simplex.vertex.values[..programs.columns()]);
        slopes.clear();
        if !pulls.is_empty() {
            slopes.extend((0..x.len()).map(|j| scaled.weight[j] * (x[j] - scaled.center[j])));
            pulls.iter().zip(&vertex.slopes).for_each(|(pull, &slope)| slopes[pull.column] = slope);
        }
        scaled.report(x, slopes, vertex.gap, self.call);
        if is_leaf {
            scaled.report_cut(&vertex.reduced, self.call);
        }
        if self.call.priced() == 0 {
            let error = vertex.misses.iter().map(|miss| miss.cost).sum();
            scaled.report_error(x, &vertex.sizes, error, self.call);
        }
        if scaled.kind == Kind::Step {
            simplex.store(program, &mut memory.basis);
            let shared = if pulls.is_empty() { self.call.wanted } else { self.call.weight.len() };
            memory.latest.clear();
            memory.latest.extend(
                programs.listed[..shared].iter().map(|&j| (x[j], *slopes.get(j).unwrap_or(&0.0))),
            );
            let least = (MANY_CLIMBS.0 as f64).max(MANY_CLIMBS.1 * simplex.pivots as f64);
            memory.weigh_methods(work, simplex.climbs() as f64 >= least);
            if memory.alm_allowance > 0.0 || !self.call.may_approximate {
                memory.point.restart_at_vertex(vertex, &memory.basis);
            } else {
                memory.point = Default::default();
            }
        }
        Ok(true)
    }
}

/// The proximal terms of the first `count` listed variables. A step's are resolved most finely
/// around the slope of the `latest` step, and another call's around the centre, on the scale of how
/// far that step's answer is from this call's.
fn set_pulls(scaled: &Scaled, count: usize, latest: &[(f64, f64)], pulls: &mut Vec<Pull>) {
    pulls.clear();
    let (mut squares, mut pushed) = (0.0, 0.0);
    for (k, &column) in scaled.programs.listed[..count].iter().enumerate() {
        let (weight, center) = (scaled.weight[column], scaled.center[column]);
        let (lower, upper) = (scaled.lower[column], scaled.upper[column]);
        if weight > 0.0 && lower < upper {
            let linear = scaled.cost[column] - scaled.cost_weight * scaled.numbers.cost[column];
            let (value, slope) =
                latest.get(k).map_or((0.0, 0.0), |&(x, total)| (x, total - linear));
            let push = (center + slope / weight).clamp(lower, upper) - value;
            squares += weight * push * push;
            pushed += f64::from(push != 0.0);
            pulls.push(Pull { column, weight, center, slope, resolution: 0.0, is_pinned: false });
        }
    }
    let mut distance = (squares / pushed.max(1.0)).sqrt();
    if scaled.kind != Kind::Step {
        // Such a call only wants a feasible point near the centre, and a pull that is lost in the
        // tolerance on the costs would not find one.
        let factor = (1.0 / pulls.iter().fold(0.0, |most, pull| pull.weight.max(most))).max(1.0);
        for pull in pulls.iter_mut() {
            let nearest = pull.center.clamp(scaled.lower[pull.column], scaled.upper[pull.column]);
            pull.weight *= factor;
            pull.slope = pull.weight * (nearest - pull.center);
            // No later call refines this answer, so it must be exact where the centre is optimal.
            pull.is_pinned = true;
        }
        distance = if latest.is_empty() { 0.0 } else { distance };
    }
    for pull in pulls {
        let size = pull.slope.abs() + pull.weight * pull.center.abs() + scaled.floors().1;
        let least = 1e-3 * scaled.accuracy * size;
        pull.resolution = least.max(RESOLUTION * distance * pull.weight.sqrt());
    }
}
