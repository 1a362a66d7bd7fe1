//! The elimination order and fill of a family's KKT matrix, found once for all its members.

use std::ops::Range;

use super::DENSE_WORK;
use crate::linalg::Pattern;
use crate::{Error, Result};

pub(super) const ROOT: usize = usize::MAX;

/// The *variables* are the program's columns and then its rows. A *step* is a variable's place in
/// the elimination order.
pub struct Analysis {
    pub columns: usize,
    /// The variable of each step.
    pub(super) order: Vec<u32>,
    /// The step of each variable.
    pub(super) step: Vec<u32>,
    /// For each step, the later steps in its column of the factor.
    pub(super) below: Pattern,
    /// The columns from this step on are full.
    pub(super) dense: usize,
    /// The steps before those, in runs whose columns have one length.
    pub(super) runs: Vec<Range<usize>>,
    /// The same for the rows of the program's matrix.
    pub row_runs: Vec<Range<usize>>,
    /// For each step, the earlier columns that hold it, with the place of that entry.
    pub(super) left: Vec<Vec<(u32, u32)>>,
    /// For each step, the next one that a change to it reaches.
    pub(super) parent: Vec<usize>,
    /// For each step, the work of a rank-one update that begins there.
    pub(super) update_work: Vec<f64>,
    pub factor_work: f64,
    pub solve_work: f64,
    /// The place in the factor of each entry of the matrix, and of the hessian off its diagonal.
    pub(super) matrix_places: Vec<u32>,
    pub(super) hessian_places: Vec<u32>,
}

impl Analysis {
    /// The matrix is by rows, and the hessian is a triangle.
    pub fn new(matrix: &Pattern, hessian: &Pattern) -> Result<Self> {
        let columns = matrix.width();
        let vars = columns + matrix.majors();
        let in_matrix = || matrix.entries().map(|(row, column)| (columns + row, column));
        let mut neighbours = vec![Vec::new(); vars];
        for (a, b) in in_matrix().chain(hessian.entries()).filter(|(a, b)| a != b) {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        let first = minimum_degree(&neighbours)?;
        let (fill, parent) = eliminate(&neighbours, &first);
        // Any order that keeps children before parents has the same fill. This one puts
        // independent columns of equal length side by side, which the processor runs fastest.
        let mut height = vec![0; vars];
        for k in (0..vars).filter(|&k| parent[k] != ROOT) {
            height[parent[k]] = height[parent[k]].max(height[k] + 1);
        }
        let mut steps: Vec<usize> = (0..vars).collect();
        steps.sort_by_key(|&k| (height[k], fill[k].len()));
        let order: Vec<usize> = steps.iter().map(|&k| first[k]).collect();
        let (mut fill, mut parent) = eliminate(&neighbours, &order);
        let dense = dense_tail(&fill);
        for k in dense..vars {
            fill[k] = (k + 1..vars).collect();
            parent[k] = if k + 1 < vars { k + 1 } else { ROOT };
        }
        let (below, step) = (Pattern::from_majors(fill, vars)?, inverse(&order));
        let runs = below.runs(dense);
        let mut left = vec![Vec::new(); vars];
        for (place, (k, later)) in below.entries().enumerate() {
            left[later].push((k as u32, place as u32));
        }
        let sweep =
            |k: usize| below.major(k).len() as f64 * if k < dense { 1.0 } else { DENSE_WORK };
        let mut update_work = vec![0.0; vars];
        for k in (0..vars).rev() {
            update_work[k] = update_work.get(parent[k]).unwrap_or(&0.0) + 2.0 * sweep(k) + 20.0;
        }
        let place = |(a, b): (usize, usize)| {
            let (k, later) = (step[a].min(step[b]), step[a].max(step[b]) as u32);
            (below.span(k).start + below.major(k).partition_point(|&other| other < later)) as u32
        };
        let column_work = |k: usize| below.major(k).len() as f64 * (0.5 * sweep(k) + 8.0) + 15.0;
        Ok(Self {
            columns,
            factor_work: (0..vars).map(column_work).sum(),
            solve_work: (0..vars).map(|k| 2.0 * sweep(k) + 6.0).sum(),
            matrix_places: in_matrix().map(place).collect(),
            hessian_places: hessian.entries().map(place).collect(),
            order: order.iter().map(|&var| var as u32).collect(),
            step: step.iter().map(|&k| k as u32).collect(),
            below,
            dense,
            runs,
            row_runs: matrix.runs(matrix.majors()),
            left,
            parent,
            update_work,
        })
    }

    pub fn factor_bytes(&self) -> usize {
        8 * (self.below.count() + 3 * self.order.len())
    }
}

fn minimum_degree(neighbours: &[Vec<usize>]) -> Result<Vec<usize>> {
    let (mut starts, mut indices) = (vec![0], Vec::new());
    for (var, others) in neighbours.iter().enumerate() {
        indices.extend(others.iter().copied().chain([var]));
        indices[starts[var]..].sort_unstable();
        starts.push(indices.len());
    }
    if neighbours.is_empty() {
        return Ok(Vec::new());
    }
    amd::order(neighbours.len(), &starts, &indices, &amd::Control::default())
        .map(|(order, ..)| order)
        .map_err(|status| Error::Solve(format!("the sparse ordering failed: {status:?}")))
}

/// For each step, the later steps in its column, and its parent.
fn eliminate(neighbours: &[Vec<usize>], order: &[usize]) -> (Vec<Vec<usize>>, Vec<usize>) {
    let step = inverse(order);
    let mut fill = vec![Vec::new(); order.len()];
    let (mut parent, mut seen) = (vec![ROOT; order.len()], vec![ROOT; order.len()]);
    for (k, &var) in order.iter().enumerate() {
        for mut earlier in neighbours[var].iter().map(|&other| step[other]) {
            while earlier < k && seen[earlier] != k {
                seen[earlier] = k;
                fill[earlier].push(k);
                parent[earlier] = parent[earlier].min(k);
                earlier = parent[earlier];
            }
        }
    }
    (fill, parent)
}

/// The step from which it pays most to store the columns in full, zeros and all.
fn dense_tail(fill: &[Vec<usize>]) -> usize {
    let (mut saving, mut best) = (0.0, (0.0, fill.len()));
    for (length, (k, column)) in fill.iter().enumerate().rev().enumerate() {
        saving += column.len() as f64 - 1.2 * DENSE_WORK * length as f64 - 2.0;
        if saving > best.0 {
            best = (saving, k);
        }
    }
    best.1
}

fn inverse(order: &[usize]) -> Vec<usize> {
    let mut step = vec![0; order.len()];
    order.iter().enumerate().for_each(|(k, &var)| step[var] = k);
    step
}
