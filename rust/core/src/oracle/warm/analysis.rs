//! The elimination order and fill of a family's KKT matrix, found once for all its members.

use crate::model::{Pattern, Programs};
use crate::{Error, Result};

pub(super) const ROOT: usize = usize::MAX;

/// A *line* is a column of the program or, after those, a row. A *step* is a line's place in
/// the elimination order.
pub struct Analysis {
    pub(super) columns: usize,
    /// The line of each step.
    pub(super) order: Vec<u32>,
    /// The step of each line.
    pub(super) step: Vec<u32>,
    /// For each step, the lines below its pivot in the factor.
    pub(super) below: Pattern,
    /// For each step, the earlier steps that touch its line, with the place of that entry.
    pub(super) left: Vec<Vec<(u32, u32)>>,
    /// For each step, the next one that a change to it reaches.
    pub(super) parent: Vec<usize>,
    /// For each step, the work of a rank-one update that begins there.
    pub(super) update_work: Vec<f64>,
    pub(super) factor_work: f64,
    /// The place in the factor of each entry of the matrix, and of the hessian off its diagonal.
    pub(super) matrix_places: Vec<u32>,
    pub(super) hessian_places: Vec<u32>,
}

impl Analysis {
    pub fn new(programs: &Programs) -> Result<Self> {
        let columns = programs.columns();
        let lines = columns + programs.rows();
        let in_matrix = || programs.matrix.entries().map(|(row, column)| (columns + row, column));
        let mut neighbours = vec![Vec::new(); lines];
        for (a, b) in in_matrix().chain(programs.hessian.entries()).filter(|(a, b)| a != b) {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        let first = minimum_degree(&neighbours)?;
        let (fill, parent) = eliminate(&neighbours, &first);
        // Any order that keeps children before parents has the same fill. This one puts
        // independent columns of equal length side by side, which the processor runs fastest.
        let mut height = vec![0; lines];
        for k in (0..lines).filter(|&k| parent[k] != ROOT) {
            height[parent[k]] = height[parent[k]].max(height[k] + 1);
        }
        let mut steps: Vec<usize> = (0..lines).collect();
        steps.sort_by_key(|&k| (height[k], fill[k].len()));
        let order: Vec<usize> = steps.iter().map(|&k| first[k]).collect();
        let (fill, parent) = eliminate(&neighbours, &order);
        let below = Pattern::from_lines(fill, lines)?;
        let step = inverse(&order);
        let mut left = vec![Vec::new(); lines];
        for (place, (k, line)) in below.entries().enumerate() {
            left[step[line]].push((k as u32, place as u32));
        }
        let mut update_work = vec![0.0; lines];
        for k in (0..lines).rev() {
            let above = update_work.get(parent[k]).unwrap_or(&0.0);
            update_work[k] = above + 2.0 * below.line(k).len() as f64 + 12.0;
        }
        let place = |(a, b): (usize, usize)| {
            let (k, line) = if step[a] < step[b] { (step[a], b) } else { (step[b], a) };
            (below.span(k).start + below.line(k).partition_point(|&l| (l as usize) < line)) as u32
        };
        let lengths = (0..lines).map(|k| below.line(k).len() as f64);
        Ok(Self {
            columns,
            factor_work: lengths.map(|length| length * (0.5 * length + 5.0) + 8.0).sum(),
            matrix_places: in_matrix().map(place).collect(),
            hessian_places: programs.hessian.entries().map(place).collect(),
            order: order.iter().map(|&line| line as u32).collect(),
            step: step.iter().map(|&k| k as u32).collect(),
            below,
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
    for (line, others) in neighbours.iter().enumerate() {
        indices.extend(others.iter().copied().chain([line]));
        indices[starts[line]..].sort_unstable();
        starts.push(indices.len());
    }
    if neighbours.is_empty() {
        return Ok(Vec::new());
    }
    amd::order(neighbours.len(), &starts, &indices, &amd::Control::default())
        .map(|(order, ..)| order)
        .map_err(|status| Error::Solve(format!("the sparse ordering failed: {status:?}")))
}

/// For each step, the lines below its pivot in increasing order, and its parent.
fn eliminate(neighbours: &[Vec<usize>], order: &[usize]) -> (Vec<Vec<usize>>, Vec<usize>) {
    let step = inverse(order);
    let mut fill = vec![Vec::new(); order.len()];
    let (mut parent, mut seen) = (vec![ROOT; order.len()], vec![ROOT; order.len()]);
    for (k, &line) in order.iter().enumerate() {
        for mut earlier in neighbours[line].iter().map(|&other| step[other]) {
            while earlier < k && seen[earlier] != k {
                seen[earlier] = k;
                fill[earlier].push(line);
                parent[earlier] = parent[earlier].min(k);
                earlier = parent[earlier];
            }
        }
    }
    fill.iter_mut().for_each(|lines| lines.sort_unstable());
    (fill, parent)
}

fn inverse(order: &[usize]) -> Vec<usize> {
    let mut step = vec![0; order.len()];
    order.iter().enumerate().for_each(|(k, &line)| step[line] = k);
    step
}
