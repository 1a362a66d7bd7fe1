//! The cuts on one cost to go.

use super::hull::Hull;
use super::table::Table;
use crate::linalg::dense;

/// `constant + slope·state` is at most the cost to go or, in a feasibility cut, at most 0.
#[derive(Clone)]
pub struct Cut {
    pub constant: f64,
    pub slope: Vec<f64>,
    /// The state at which it was made.
    pub state: Vec<f64>,
    pub is_feasibility: bool,
}

impl Cut {
    /// With this value at this state, less the error of rounding.
    pub(super) fn through(
        value: f64,
        slope: Vec<f64>,
        state: &[f64],
        is_feasibility: bool,
    ) -> Self {
        let size = value.abs() + dense::sum(&slope, state, |a, b| (a * b).abs());
        let constant = value - dense::dot(&slope, state) - 2.0 * f64::EPSILON * size;
        Self { constant, slope, state: state.to_vec(), is_feasibility }
    }

    pub(super) fn at(&self, state: &[f64]) -> f64 {
        self.constant + dense::dot(&self.slope, state)
    }
}

/// Why a feasibility cut holds.
#[derive(Clone, Default)]
pub struct Cause {
    pub node: usize,
    pub outcome: usize,
    /// The columns whose bounds take part, and after all columns the rows, as the family has them.
    pub constraints: Vec<usize>,
    /// The feasibility cuts of the node's own future that do, by their ids.
    pub later: Vec<usize>,
    /// Whether it is only whole numbers that fail. Nothing is then known of the constraints.
    pub is_integer: bool,
}

/// Cuts of one kind, each with a number that no other cut of its future has had.
#[derive(Clone)]
pub(super) struct CutList {
    pub table: Table,
    pub ids: Vec<usize>,
}

impl CutList {
    pub fn push(&mut self, cut: &Cut, id: usize) {
        self.table.push(cut.constant, &cut.slope);
        self.ids.push(id);
    }

    pub fn swap_remove(&mut self, k: usize) {
        self.table.swap_remove(k);
        self.ids.swap_remove(k);
    }

    pub fn slope(&self, k: usize) -> impl Iterator<Item = f64> {
        self.table.numbers(k).skip(1)
    }

    /// The highest cut's value, which is -∞ if there is none.
    pub fn best(&self, state: &[f64]) -> f64 {
        self.table.highest(state).iter().fold(f64::NEG_INFINITY, |best, own| best.max(own.1))
    }
}

#[derive(Clone)]
pub(super) struct Cuts {
    pub optimality: CutList,
    pub feasibility: CutList,
    /// If there is one, a node decides by it, and not by the optimality cuts.
    pub hull: Option<Hull>,
}

impl Cuts {
    pub fn new(states: usize) -> Self {
        let none = CutList { table: Table::new(states), ids: Vec::new() };
        Self { optimality: none.clone(), feasibility: none, hull: None }
    }
}
