//! The KKT matrix of a family with cones. A cone's rows are combined so that its block is diagonal.
//!
//! For that, a second-order cone's first row has the entries of all its rows, and the others have
//! one in a column of the cone's own. All three rows of any other cone have the same entries.

use std::ops::Range;

use crate::Result;
use crate::linalg::{Analysis, Pattern};
use crate::model::{Cone, Programs};

pub struct Layout {
    pub(super) matrix: Pattern,
    pub(super) analysis: Analysis,
    /// Each cone with its rows, and its own column if it has one.
    pub(super) cones: Vec<(Cone, Range<usize>, usize)>,
}

impl Layout {
    pub fn new(programs: &Programs) -> Result<Self> {
        let own = |row: usize| programs.matrix.major(row).iter().map(|&j| j as usize);
        let mut vars: Vec<Vec<usize>> =
            (0..programs.rows()).map(|row| own(row).collect()).collect();
        let (mut start, mut width, mut cones) =
            (programs.linear_rows(), programs.columns(), Vec::new());
        for &cone in &programs.cones {
            let rows = start..start + cone.rows();
            let mut all: Vec<usize> = rows.clone().flat_map(own).collect();
            all.sort_unstable();
            all.dedup();
            cones.push((cone, rows.clone(), width));
            if let Cone::SecondOrder(_) | Cone::Rotated(_) = cone {
                vars[start] = all;
                vars[start + 1..rows.end].iter_mut().for_each(|var| var.push(width));
                width += 1;
            } else {
                vars[rows.clone()].fill(all);
            }
            start = rows.end;
        }
        let matrix = Pattern::from_majors(vars, width)?;
        Ok(Self { analysis: Analysis::new(&matrix, &programs.hessian)?, matrix, cones })
    }
}

/// From a rotated cone's first two rows to those of a second-order cone. It is its own transpose.
pub(super) fn rotate(rows: &mut [f64]) {
    (rows[0], rows[1]) = ((rows[0] + rows[1]) / 2.0, (rows[0] - rows[1]) / 2.0);
}
