//! Scenario programs as the caller gives them.

use super::{Cone, Pattern};
use crate::Result;
use crate::error::require;

/// Scenarios that share the sparsity pattern of the program
///
/// ```text
/// minimise    cost·x + constant + x·hessian·x / 2
/// subject to  row_lower <= matrix·x <= row_upper,  lower <= x <= upper.
/// ```
///
/// The last rows belong to the cones, in order: there `matrix·x - row_lower` lies in the cone.
#[derive(Clone, Debug)]
pub struct Family {
    /// By columns.
    pub matrix: Pattern,
    /// The upper triangle, by columns.
    pub hessian: Pattern,
    pub cones: Vec<Cone>,
    /// The column of each listed variable, stage after stage.
    pub listed: Vec<usize>,
    /// The columns whose costs are scaled down by a tiny probability, and so must not guide the
    /// scale factors.
    pub unlikely: Vec<usize>,
    /// In a group, the stage at which each column is decided. Otherwise empty.
    pub stages: Vec<u32>,
    /// Cost, constant, hessian, matrix, row_lower, row_upper, lower and upper, end to end.
    pub base: Vec<f64>,
    pub scenarios: Vec<usize>,
    /// Where in `base` the members differ.
    pub positions: Vec<usize>,
    /// Members × positions.
    pub values: Vec<f64>,
}

/// Where each part after the objective begins in [`Family::base`].
pub(crate) struct Offsets {
    pub matrix: usize,
    pub row_lower: usize,
    pub row_upper: usize,
    pub lower: usize,
    pub upper: usize,
}

impl Family {
    pub(crate) fn offsets(&self) -> Offsets {
        let (columns, rows) = (self.matrix.majors(), self.matrix.width());
        let matrix = columns + 1 + self.hessian.count();
        let row_lower = matrix + self.matrix.count();
        let lower = row_lower + 2 * rows;
        Offsets { matrix, row_lower, row_upper: row_lower + rows, lower, upper: lower + columns }
    }

    pub(crate) fn check(&self) -> Result<()> {
        let (columns, at) = (self.matrix.majors(), self.offsets());
        require!(
            self.base.len() == at.upper + columns
                && self.hessian.majors() == columns
                && self.hessian.entries().all(|(column, row)| row <= column)
                && self.cones.iter().map(|cone| cone.rows()).sum::<usize>() <= self.matrix.width()
                && self.listed.iter().chain(&self.unlikely).all(|&column| column < columns)
                && self.positions.iter().all(|&position| position < self.base.len())
                && [0, columns].contains(&self.stages.len())
                && !self.scenarios.is_empty()
                && self.values.len() == self.scenarios.len() * self.positions.len(),
            "the arrays of a family of scenarios do not fit together"
        );
        let sound = |position: usize, value: f64| {
            if position < at.row_lower { value.is_finite() } else { !value.is_nan() }
        };
        let mut numbers = self.base.clone();
        for (member, scenario) in self.scenarios.iter().enumerate() {
            self.write(member, &mut numbers);
            let fine = match member {
                0 => numbers.iter().enumerate().all(|(position, &value)| sound(position, value)),
                _ => self.positions.iter().all(|&position| sound(position, numbers[position])),
            };
            require!(fine, "scenario {scenario} has NaN or infinite data; check its inputs");
        }
        Ok(())
    }

    /// Turns `base`, or another member's numbers, into this member's.
    pub(super) fn write(&self, member: usize, numbers: &mut [f64]) {
        let own = &self.values[member * self.positions.len()..];
        for (&position, &value) in self.positions.iter().zip(own) {
            numbers[position] = value;
        }
    }
}
