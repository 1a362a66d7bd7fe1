//! What the warm method remembers of a scenario between calls.

use crate::linalg::Factor;
use crate::lp::{Basis, VarStatus, Vertex};
use crate::model::Programs;
use crate::oracle::scaled::Scaled;

/// Which of a variable's bounds is active. A variable is *held* if either is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Side(u8);

impl Side {
    pub const NEITHER: Self = Self(0);
    pub const LOWER: Self = Self(1);
    pub const UPPER: Self = Self(2);
    /// An equation, or a fixed column.
    pub const BOTH: Self = Self(3);

    /// Bits rather than an enum, so that loops over sides have no branches.
    #[inline(always)]
    pub fn of(lower: bool, upper: bool) -> Self {
        Self(u8::from(lower) | u8::from(upper) << 1)
    }
}

#[derive(Default)]
pub struct Point {
    /// The columns' values, then the rows'.
    pub(super) values: Vec<f64>,
    /// Positive at an upper bound, and zero on neither side.
    pub(super) multipliers: Vec<f64>,
    pub(super) sides: Vec<Side>,
    /// The rows' multipliers times the matrix.
    pub(super) reaction: Vec<f64>,
    /// The sizes below which errors in the rows, and in the gradient, are not relative.
    pub(super) floors: (f64, f64),
    /// Whether this is, unchanged, the checked answer to a step of its own scenario.
    pub(super) is_current: bool,
    /// Whether it is the simplex method's answer, from which no round has started yet.
    pub(super) is_vertex: bool,

    /// The size of the multipliers over that of the columns, to which the penalties are set.
    pub(super) balance: f64,
    pub(super) factor: Factor,
}

impl Point {
    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    pub fn x(&self, programs: &Programs) -> &[f64] {
        &self.values[..programs.columns()]
    }

    pub fn multipliers(&self) -> &[f64] {
        &self.multipliers
    }

    pub fn drop_factor(&mut self) {
        self.factor = Factor::default();
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.values.clone_from(&other.values);
        self.multipliers.clone_from(&other.multipliers);
        self.sides.clone_from(&other.sides);
        self.reaction.clone_from(&other.reaction);
        (self.balance, self.floors, self.is_current) =
            (other.balance, other.floors, other.is_current);
        self.is_vertex = other.is_vertex;
        self.factor.copy_from(&other.factor);
    }

    /// Starts from another member of the same family.
    pub fn inherit(&mut self, neighbour: &Self, programs: &Programs) {
        self.copy_from(neighbour);
        self.is_current = false;
        if programs.matrices_vary() {
            self.factor.invalidate();
        }
    }

    pub(super) fn start_cold(&mut self, vars: usize) {
        (self.values, self.multipliers) = (vec![0.0; vars], vec![0.0; vars]);
        (self.sides, self.balance) = (vec![Side::NEITHER; vars], 1.0);
        (self.is_current, self.is_vertex) = (false, false);
        self.factor.invalidate();
    }

    /// Starts from the simplex method's answer.
    pub fn restart_at_vertex(&mut self, vertex: &Vertex, basis: &Basis) {
        self.start_cold(vertex.values.len());
        self.values.copy_from_slice(&vertex.values);
        self.is_vertex = true;
        for (var, &status) in basis.statuses.iter().enumerate() {
            self.sides[var] = Side::of(status == VarStatus::Lower, status == VarStatus::Upper);
            self.multipliers[var] =
                if status == VarStatus::Between { 0.0 } else { -vertex.reduced[var] };
        }
    }

    /// A start for the simplex method: the variables that no bound holds, which may be too many for
    /// a basis or too few.
    pub fn basis(&self) -> Basis {
        let status = |side: &Side| match *side {
            Side::NEITHER => VarStatus::Basic,
            Side::UPPER => VarStatus::Upper,
            _ => VarStatus::Lower,
        };
        Basis::near(self.sides.iter().map(status).collect(), &self.values)
    }

    /// Starts from an interior-point answer, guessing the active set from complementarity.
    pub fn restart_from(&mut self, call: &Scaled, x: &[f64], multipliers: &[f64]) {
        self.start_cold(multipliers.len());
        self.values[..x.len()].copy_from_slice(x);
        for row in 0..call.programs.rows() {
            self.values[x.len() + row] = call.programs.matrix.dot(row, call.numbers.matrix, x);
        }
        for (var, &y) in multipliers.iter().enumerate() {
            let (side, bound) = if y > 0.0 {
                (Side::UPPER, call.upper[var])
            } else {
                (Side::LOWER, call.lower[var])
            };
            if (self.values[var] - bound).abs() < y.abs() {
                (self.sides[var], self.multipliers[var]) = (side, y);
            }
        }
    }
}
