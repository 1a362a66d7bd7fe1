//! A linear program as the simplex method takes it, and what it keeps of one between calls.

use crate::Result;
use crate::error::require;
use crate::linalg::Pattern;

/// A matrix's pattern by columns.
pub struct Columns {
    pub(super) pattern: Pattern,
    /// The place of each entry among the values by rows.
    pub(super) places: Vec<u32>,
}

impl Columns {
    /// After the matrix's own columns comes one for each row's value, with the single entry -1.
    pub fn of(rows: &Pattern) -> Self {
        let (pattern, places) = rows.transposed();
        Self { pattern: pattern.with_identity(), places }
    }
}

/// Minimise `cost·x + Σ weight·(x - center)² / 2` within the bounds, with each square replaced by
/// a piecewise linear function. The *variables* are the columns and then the rows' values.
#[derive(Clone, Copy)]
pub struct Program<'a> {
    pub rows: &'a Pattern,
    pub entries: &'a [f64],
    pub columns: &'a Columns,
    pub cost: &'a [f64],
    /// By variable.
    pub lower: &'a [f64],
    pub upper: &'a [f64],
    pub proximal: &'a [Proximal],
    /// The sizes below which errors in the values, and in the costs, are not relative.
    pub floors: (f64, f64),
    /// How far a variable that has no bound is taken to range. See [`largest_bound_of`].
    pub largest_bound: f64,
    /// The relative error allowed in the rows, and in the optimality conditions.
    pub feasibility: f64,
    pub accuracy: f64,
    /// A call fails once it has taken this much work.
    pub most_work: f64,
}

/// A linear program that owns its numbers.
pub struct OwnedProgram {
    pub rows: Pattern,
    columns: Columns,
    pub entries: Vec<f64>,
    pub cost: Vec<f64>,
    /// By variable.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

impl OwnedProgram {
    pub fn new(rows: Pattern, [entries, cost, lower, upper]: [Vec<f64>; 4]) -> Result<Self> {
        let sizes = (cost.len(), entries.len(), lower.len(), upper.len());
        let vars = rows.width() + rows.majors();
        require!(
            sizes == (rows.width(), rows.count(), vars, vars),
            "a program's arrays do not fit"
        );
        Ok(Self { columns: Columns::of(&rows), rows, entries, cost, lower, upper })
    }

    pub fn view(&self, feasibility: f64, accuracy: f64) -> Program<'_> {
        let Self { entries, cost, lower, upper, .. } = self;
        let floors = (floor_of(lower.iter().chain(upper).chain(entries)), floor_of(cost));
        let largest_bound = largest_bound_of(lower.iter().chain(upper));
        Program { floors, largest_bound, ..self.unit_view(feasibility, accuracy) }
    }

    /// As [`view`](Self::view), taking the ordinary size of the numbers to be 1.
    pub fn unit_view(&self, feasibility: f64, accuracy: f64) -> Program<'_> {
        let Self { rows, columns, entries, cost, lower, upper } = self;
        let (floors, largest_bound) = ((1.0, 1.0), 1.0);
        let (proximal, most_work) = (&[], f64::INFINITY);
        Program {
            rows,
            entries,
            columns,
            cost,
            lower,
            upper,
            proximal,
            floors,
            largest_bound,
            feasibility,
            accuracy,
            most_work,
        }
    }
}

/// One of a program's `floors`, from the numbers of that kind.
pub fn floor_of<'a>(numbers: impl IntoIterator<Item = &'a f64>) -> f64 {
    let sizes = numbers.into_iter().map(|v| v.abs()).filter(|&size| size > 0.0);
    (100.0 * sizes.fold(1.0, f64::min)).clamp(1e-4, 1.0)
}

/// Of those that are finite.
pub fn largest_bound_of<'a>(bounds: impl IntoIterator<Item = &'a f64>) -> f64 {
    bounds.into_iter().map(|v| v.abs()).filter(|size| size.is_finite()).fold(0.0, f64::max)
}

/// A column's proximal term.
#[derive(Clone, Copy, Debug)]
pub struct Proximal {
    pub column: usize,
    pub weight: f64,
    pub center: f64,
    /// A guess at the term's derivative in the answer, and how finely to resolve it there.
    pub slope: f64,
    pub resolution: f64,
    /// Whether the term stays finest at the guess, whatever slope the start's prices suggest.
    pub is_pinned: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VarStatus {
    Basic,
    Lower,
    Upper,
    /// Not basic, and yet at neither bound.
    Between,
}

/// A start. An empty one stands for the basis of the rows, and variables that it lacks are basic.
#[derive(Clone, Default)]
pub struct Basis {
    /// By variable.
    pub statuses: Vec<VarStatus>,
    /// The values of the variables that lie between their bounds, where they are not 0.
    pub(super) between: Vec<(u32, f64)>,
    /// The edge weights of the basic variables, in their order.
    pub(super) weights: Vec<f32>,
}

impl Basis {
    pub fn of(statuses: Vec<VarStatus>) -> Self {
        Self { statuses, ..Self::default() }
    }

    /// The variables for which a basis has no room start at these values.
    pub fn near(statuses: Vec<VarStatus>, values: &[f64]) -> Self {
        let basic =
            (0..).zip(values).zip(&statuses).filter(|(_, status)| **status == VarStatus::Basic);
        let between = basic.map(|((var, &value), _)| (var, value)).collect();
        Self { statuses, between, weights: Vec::new() }
    }

    /// Drops the variables that fail `keep`.
    pub fn retain(&mut self, keep: impl Fn(usize) -> bool) {
        let basic = (0..self.statuses.len()).filter(|&var| self.statuses[var] == VarStatus::Basic);
        self.weights =
            basic.zip(&self.weights).filter(|(k, _)| keep(*k)).map(|(_, w)| *w).collect();
        self.between.retain(|&(var, _)| (0..=var as usize).all(&keep));
        let mut vars = 0..;
        self.statuses.retain(|_| vars.next().is_some_and(&keep));
    }

    pub fn is_basic(&self, var: usize) -> bool {
        self.statuses.get(var).is_none_or(|&status| status == VarStatus::Basic)
    }

    pub fn is_empty(&self) -> bool {
        self.statuses.is_empty()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Outcome {
    Solved,
    Infeasible,
    Unbounded,
    #[default]
    Failed,
}
