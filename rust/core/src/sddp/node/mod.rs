//! One node's program, kept alive between solves. It holds as rows only the cuts that have bound
//! lately, and takes in any other when its answer violates it.

mod conic;
mod held;
mod inner;
mod integer;
mod leeway;
mod rounds;
mod sparse;
mod tangents;

pub(super) use self::inner::Landing;
pub(super) use self::tangents::Looseness;

use self::held::Held;
use self::sparse::Sparse;
use super::cuts::{Cause, Cut, Cuts};
use super::parameters::{FEASIBILITY, FIRST_BOX, LEEWAYS};
use super::stage::{Place, Stage, Tangents};
use crate::branching::MipSolver;
use crate::linalg::dense;
use crate::lp::dense::{Dense, MAX_KERNEL, Scratch};
use crate::lp::{Bordered, Fallback, OwnedProgram};
use crate::{Error, Stop};

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub fallback: Option<&'a dyn Fallback>,
    pub mip: Option<&'a dyn MipSolver>,
    pub stop: &'a Stop,
}

/// One thread's memory and counts.
#[derive(Default)]
pub(super) struct Workspace {
    pub scratch: Scratch,
    pub solves: u64,
    /// The solves that needed more than one attempt of the sparse method.
    pub fallbacks: u64,
    /// The latest solve's columns, and each variable's reduced cost, if the sparse method made it.
    values: Vec<f64>,
    reduced: Vec<f64>,
    is_sparse: bool,
    /// Whether it had to relax the rows.
    is_relaxed: bool,
    /// Whether entries have changed since the sparse method's latest solve.
    has_new_entries: bool,
    keep: Vec<bool>,
    numbers: Vec<f64>,
    /// The rounds of tangents that the solve may still take, and the columns' values if they are no
    /// longer, or never were, those of the simplex method.
    tangent_rounds: usize,
    point: Vec<f64>,
    /// The share that a hull's point must gain to be taken in, and the node's round before the solve.
    point_gain: f64,
    first_round: u64,
    pub looseness: Looseness,
}

pub(super) enum Answer {
    /// A lower bound on the stage's cost plus the cost to go. It is -∞ if the future has no cut
    /// yet, or if the program is unbounded and was solved within a box.
    Solved(f64),
    /// With a feasibility cut on the incoming state. Its cause lacks the node and the outcome.
    Infeasible(Cut, Cause),
}

pub(super) struct Node {
    lp: Bordered,
    constant: f64,
    /// The lower and the upper bounds of the incoming state, whose columns are fixed.
    domain: [Vec<f64>; 2],
    held: Vec<Held>,
    /// The stage's own, without those of a hull.
    columns: usize,
    /// By slot of a hull: its point, and the round in which that was last used.
    points: Vec<(usize, u64)>,
    /// Likewise by row of a tangent; and by curve, the place of its latest.
    tangents: Vec<u64>,
    places: Vec<f64>,
    rounds: u64,
    /// The largest slope of a cut, by which a hull's slacks are priced.
    steepest: f64,
    /// Of these two, a large program has only the second.
    dense: Option<Dense>,
    sparse: Option<Box<Sparse>>,
    clock: u64,
    /// For the leeway that the latest solve took, and for its squares beyond their tangents.
    charge: f64,
    /// Whether the node has a future that has no optimality cut yet.
    pub is_open: bool,
    pub box_size: f64,
}

impl Node {
    pub fn new(stage: &Stage) -> Self {
        let (lp, incoming) = (stage.lp.clone(), stage.incoming());
        let rows = lp.cost.len()..lp.lower.len();
        let equations = rows.filter(|&var| lp.lower[var] == lp.upper[var]).count();
        let dense = (equations < MAX_KERNEL).then(|| {
            let mut dense = Dense::default();
            dense.reset(&lp);
            dense
        });
        Self {
            domain: [lp.lower[incoming.clone()].to_vec(), lp.upper[incoming].to_vec()],
            constant: stage.constant,
            held: Vec::new(),
            columns: stage.hull.map_or(lp.cost.len(), |at| at.first_slack),
            points: Vec::new(),
            tangents: vec![0; stage.curves.iter().map(Tangents::slots).sum()],
            places: stage.curves.iter().map(Tangents::middle).collect(),
            rounds: 0,
            steepest: 0.0,
            sparse: None,
            clock: 0,
            charge: 0.0,
            is_open: false,
            box_size: FIRST_BOX,
            lp,
            dense,
        }
    }

    /// Its next answer then depends on nothing but `other` and its own question.
    pub fn copy_from(&mut self, other: &Self) {
        self.lp.clone_from(&other.lp);
        self.domain.clone_from(&other.domain);
        self.held.clone_from(&other.held);
        self.tangents.clone_from(&other.tangents);
        self.places.clone_from(&other.places);
        self.points.clone_from(&other.points);
        (self.columns, self.rounds, self.steepest) = (other.columns, other.rounds, other.steepest);
        self.dense.clone_from(&other.dense);
        let basis = other.sparse.as_ref().map(|own| own.basis.clone());
        self.sparse = basis.map(|basis| Box::new(Sparse::starting_from(basis)));
        self.is_open = other.is_open;
        (self.constant, self.clock, self.box_size) = (other.constant, other.clock, other.box_size);
    }

    pub fn bytes(&self) -> usize {
        let sparse = self.sparse.as_ref().map_or(0, |own| own.solver.simplex.bytes());
        let lp = 16 * (self.lp.entries.len() + self.lp.lower.len() + self.lp.border.capacity());
        lp + sparse + self.dense.as_ref().map_or(0, Dense::bytes)
    }

    /// Comes before the solves at a state. `cuts` are None for a node without a future.
    pub fn enter(&mut self, stage: &Stage, state: &[f64], cuts: Option<&Cuts>) {
        for (column, &x) in stage.incoming().zip(state) {
            self.set_bounds(column, x, x);
        }
        let cuts = cuts.filter(|_| stage.hull.is_none());
        self.is_open = cuts.is_some_and(|cuts| cuts.optimality.ids.is_empty());
        let range = if cuts.is_none() || self.is_open { 0.0 } else { f64::INFINITY };
        self.set_bounds(stage.states(), -range, range);
        if let Some(dense) = &mut self.dense {
            dense.refresh(&self.lp);
        }
    }

    /// Lets the incoming state range over these bounds, and sets θ to 0.
    pub fn enter_box(&mut self, stage: &Stage, lower: &[f64], upper: &[f64]) {
        for (k, column) in stage.incoming().enumerate() {
            self.set_bounds(column, lower[k], upper[k]);
        }
        self.set_bounds(stage.states(), 0.0, 0.0);
    }

    fn set_bounds(&mut self, var: usize, lower: f64, upper: f64) {
        (self.lp.lower[var], self.lp.upper[var]) = (lower, upper);
        if let Some(dense) = &mut self.dense {
            dense.bounds_changed(&self.lp, var);
        }
    }

    /// Puts in an outcome's numbers.
    pub fn observe(&mut self, stage: &Stage, outcome: &[f64]) {
        let Self { lp, dense, sparse, domain, .. } = self;
        let incoming = stage.incoming();
        for (&place, &number) in stage.places.iter().zip(outcome) {
            match place {
                Place::Constant => self.constant = number,
                Place::Lower(var) if incoming.contains(&var) => domain[0][var - lp.width] = number,
                Place::Upper(var) if incoming.contains(&var) => domain[1][var - lp.width] = number,
                Place::Lower(var) => lp.lower[var] = number,
                Place::Upper(var) => lp.upper[var] = number,
                Place::Cost(column) => {
                    lp.cost[column] = number;
                    dense.iter_mut().for_each(Dense::costs_changed);
                }
                Place::Entry(place) => {
                    let change = lp.set_entry(place, number);
                    dense.iter_mut().for_each(|dense| dense.entry_changed(lp, change));
                    sparse.iter_mut().for_each(|sparse| sparse.forget_factors());
                }
            }
        }
    }

    pub fn add_costs(&mut self, columns: std::ops::Range<usize>, factor: f64, costs: &[f64]) {
        dense::add(&mut self.lp.cost[columns], factor, costs);
        self.dense.iter_mut().for_each(Dense::costs_changed);
    }

    /// Of bounds that cross by more than rounding, or that the incoming state misses.
    fn broken_bound(&mut self, stage: &Stage) -> Option<Answer> {
        let broken = |var: usize, ways: &[f64], by: f64, slope: Vec<f64>, node: &Self| {
            let cut = node.feasibility_cut(stage, by, slope);
            let constraints = ways.iter().flat_map(|way| stage.sources(var, -way)).collect();
            let cause = Cause { constraints, ..Cause::default() };
            Some(Answer::Infeasible(cut, cause))
        };
        for (k, column) in stage.incoming().enumerate() {
            let (lower, upper) = (self.lp.lower[column], self.lp.upper[column]);
            for (by, way) in [(self.domain[0][k] - upper, -1.0), (lower - self.domain[1][k], 1.0)] {
                if by > leeway::leeway(LEEWAYS[1], lower) {
                    let slope = (0..stage.states()).map(|j| if j == k { way } else { 0.0 });
                    return broken(column, &[way], by, slope.collect(), self);
                }
            }
        }
        for &var in &stage.bounded {
            let (lower, upper) = (self.lp.lower[var], self.lp.upper[var]);
            if lower - upper > FEASIBILITY * (1.0 + lower.abs().min(upper.abs())) {
                return broken(var, &[-1.0, 1.0], 1.0, vec![0.0; stage.states()], self);
            }
            if let Some(dense) = &mut self.dense {
                dense.bounds_changed(&self.lp, var);
            }
        }
        None
    }

    fn infeasible(&self, stage: &Stage, violation: f64, ray: &[f64]) -> Answer {
        let (incoming, first) = (stage.incoming(), self.lp.first_dense());
        let largest = ray[incoming.clone()].iter().fold(0.0, |most, y| y.abs().max(most));
        let unit = if largest > 0.0 { largest } else { violation };
        let slope = ray[incoming.clone()].iter().map(|y| y / unit).collect();
        let used = || (0..ray.len()).filter(|var| ray[*var] != 0.0 && !incoming.contains(var));
        let cause = Cause {
            constraints: used().flat_map(|var| stage.sources(var, ray[var])).collect(),
            later: used()
                .filter(|&var| var >= first)
                .map(|var| self.held[var - first].id)
                .collect(),
            ..Cause::default()
        };
        Answer::Infeasible(self.feasibility_cut(stage, violation / unit, slope), cause)
    }

    /// The one whose least value within the incoming columns' bounds is `least`.
    fn feasibility_cut(&self, stage: &Stage, least: f64, slope: Vec<f64>) -> Cut {
        let (lower, upper) = (&self.lp.lower[stage.incoming()], &self.lp.upper[stage.incoming()]);
        let middle: Vec<_> = lower.iter().zip(upper).map(|(a, b)| a.midpoint(*b)).collect();
        let rise: f64 = (0..slope.len()).map(|k| slope[k].abs() * (upper[k] - middle[k])).sum();
        Cut::through(least + rise, slope, &middle, true)
    }

    /// Of the latest solve. They begin with the outgoing state and θ.
    pub fn values<'a>(&'a self, space: &'a Workspace) -> &'a [f64] {
        if !space.point.is_empty() {
            return &space.point;
        }
        self.dense.as_ref().filter(|_| !space.is_sparse).map_or(&space.values, |own| &own.values)
    }

    /// Those of the incoming columns are the slopes of the solve's bound.
    pub fn reduced<'a>(&'a self, space: &'a Workspace) -> &'a [f64] {
        self.dense.as_ref().filter(|_| !space.is_sparse).map_or(&space.reduced, |own| &own.reduced)
    }

    /// A column's value, without the rounding by which it passes its bounds.
    pub fn value(&self, space: &Workspace, column: usize) -> f64 {
        let lower = dense::larger(self.values(space)[column], self.lp.lower[column]);
        dense::smaller(lower, self.lp.upper[column])
    }

    pub fn state(&self, space: &Workspace) -> Vec<f64> {
        (0..self.lp.width - 1).map(|column| self.value(space, column)).collect()
    }

    /// Of the stage alone, and the sum of the sizes of its terms.
    pub fn cost(&self, space: &Workspace) -> (f64, f64) {
        let columns = (0..self.columns).filter(|&column| column != self.lp.width - 1);
        let terms = columns.map(|column| self.lp.cost[column] * self.value(space, column));
        terms.fold((self.constant + self.charge, self.constant.abs()), |(a, b), term| {
            (a + term, b + term.abs())
        })
    }

    /// The stage's cost, and what the cuts say of the rest.
    pub fn objective(&self, space: &Workspace) -> f64 {
        let theta = self.lp.width - 1;
        self.cost(space).0 + self.lp.cost[theta] * self.values(space)[theta]
    }

    /// Names the node in a solver's failure, and gives the program that repeats it.
    pub fn failure(&self, error: Error, node: usize) -> Error {
        match (error, self.lp.whole()) {
            (Error::Solve(reason), Ok(program)) => {
                Error::Foreign(Box::new(Failure { node, reason, program }))
            }
            (error, _) => error,
        }
    }
}

#[derive(thiserror::Error)]
#[error("{reason}")]
pub struct Failure {
    pub node: usize,
    reason: String,
    pub program: OwnedProgram,
}

impl std::fmt::Debug for Failure {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "node {}: {self}", self.node)
    }
}
