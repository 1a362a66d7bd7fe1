//! A node's cutting-plane model of its cost to go: the cuts that are rows of its linear program.
//!
//! The children are split into *aggregates*, and each has one column θ for its mean value. The
//! children's own cuts stay in their stores, and are summed into a row only when it is violated.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::cut::{AggregateCut, Cut, Domain, Edge};
use super::cut_duals::{CutDuals, Parts};
use super::store::Stores;
use crate::benders::parameters::{IDLE_LIMIT, MAX_FEASIBILITY_CUTS};
use crate::linalg::dense;
use crate::lp::{Basis, VarStatus};

#[derive(Clone)]
pub struct Row {
    /// The aggregates whose mean value it bounds: one, unless that has been split since, and none
    /// for a feasibility cut.
    pub aggregates: Range<usize>,
    pub cut: Cut,
    /// Rows with one `id` have one cut, also in copies of a model.
    pub id: u64,
    /// For how many solves it has not been binding.
    idle: u32,
    /// Its [`AggregateCut::slopes`], if it has any.
    slopes: Option<Arc<[f64]>>,
}

fn new_id() -> u64 {
    // Relaxed: the numbers need only differ.
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Relaxed)
}

impl Row {
    fn new(aggregates: Range<usize>, cut: Cut, slopes: Option<Arc<[f64]>>) -> Self {
        Self { aggregates, cut, id: new_id(), idle: 0, slopes }
    }

    pub fn aggregate(&self) -> Option<usize> {
        (self.aggregates.len() == 1).then_some(self.aggregates.start)
    }
}

#[derive(Clone, Default)]
pub struct CutModel {
    /// Each aggregate's probability.
    pub weights: Vec<f64>,
    pub rows: Vec<Row>,
    /// Its variables are the stage's columns, the θs, the stage's rows and the cuts.
    pub basis: Basis,
    /// The size of its box, if that has grown.
    pub box_size: f64,
}

/// The children in one of so many aggregates.
pub fn span(aggregate: usize, aggregates: usize, children: usize) -> Range<usize> {
    aggregate * children / aggregates..(aggregate + 1) * children / aggregates
}

impl CutModel {
    pub fn new(edges: &[Edge], aggregates: usize) -> Self {
        let aggregates = aggregates.min(edges.len());
        let weight =
            |g| edges[span(g, aggregates, edges.len())].iter().map(|e| e.probability).sum();
        Self { weights: (0..aggregates).map(weight).collect(), ..Self::default() }
    }

    /// Halves every aggregate. The rows stay, but each new aggregate needs one of its own.
    pub fn split(&mut self, edges: &[Edge]) {
        let mut rows = std::mem::take(&mut self.rows);
        rows.iter_mut()
            .for_each(|row| row.aggregates = 2 * row.aggregates.start..2 * row.aggregates.end);
        *self = Self { rows, box_size: self.box_size, ..Self::new(edges, 2 * self.weights.len()) };
    }

    /// Takes those of the children's cuts that a state violates, and returns how many rows that
    /// makes.
    pub fn refine(&mut self, stores: &Stores, edges: &[Edge], state: &[f64], slack: f64) -> usize {
        let aggregates = self.weights.len();
        let sum = |k| stores.aggregate(&edges[span(k, aggregates, edges.len())], state);
        self.raise(&(0..aggregates).map(sum).collect::<Vec<_>>(), state, slack)
            + self.exclude(stores.violated(edges, state))
    }

    /// Adds those of the aggregates' cuts that raise the model at a state by more than `slack`, and
    /// returns how many. A cut is weighted by its children's probabilities.
    pub fn raise(&mut self, cuts: &[Option<AggregateCut>], state: &[f64], slack: f64) -> usize {
        let (mut values, before) = (vec![f64::NEG_INFINITY; self.weights.len()], self.rows.len());
        for row in &self.rows {
            if let Some(aggregate) = row.aggregate() {
                values[aggregate] = values[aggregate].max(row.cut.at(state));
            }
        }
        for (aggregate, (cut, &weight)) in cuts.iter().zip(&self.weights).enumerate() {
            let Some(AggregateCut { sum: cut, slopes, parts }) =
                cut.as_ref().filter(|_| weight > 0.0)
            else {
                continue;
            };
            let slope = cut.slope.iter().map(|a| a / weight).collect();
            // It is valued as the rows are, so that one which is there already cannot seem new.
            let mut cut = Cut::new(cut.constant / weight, slope);
            let value = cut.at(state);
            if value - values[aggregate] > slack + 1e-13 * (value.abs() + cut.constant.abs()) {
                cut.duals = parts.as_ref().map(|parts| CutDuals::mean(parts, weight));
                let slopes = (!slopes.is_empty()).then(|| slopes[..].into());
                self.rows.push(Row::new(aggregate..aggregate + 1, cut, slopes));
            }
        }
        self.rows.len() - before
    }

    /// Adds the deepest of these feasibility cuts that it lacks, and returns how many.
    pub fn exclude(&mut self, mut cuts: Vec<(f64, Cut)>) -> usize {
        let before = self.rows.len();
        cuts.sort_by(|a, b| b.0.total_cmp(&a.0));
        for (_, cut) in cuts {
            let covers = |row: &Row| row.aggregates.is_empty() && row.cut.covers(&cut);
            if self.rows.len() < before + MAX_FEASIBILITY_CUTS && !self.rows.iter().any(covers) {
                self.rows.push(Row::new(0..0, cut, None));
            }
        }
        self.rows.len() - before
    }

    /// Strengthens the rows for the integers in the state. `floors` has a lower bound on each
    /// aggregate's value, which it raises to what the rows prove. A big-M would otherwise give
    /// slopes on which the simplex method fails.
    pub fn tighten(&mut self, domain: &[Domain], floors: &mut Vec<f64>) {
        floors.resize(self.weights.len(), f64::NEG_INFINITY);
        for row in &self.rows {
            if let Some(aggregate) = row.aggregate() {
                let least = row.cut.range(domain).0;
                floors[aggregate] = floors[aggregate].max(least - 1e-9 * least.abs());
            }
        }
        for row in &mut self.rows {
            let floor = if row.aggregates.is_empty() {
                Some(0.0)
            } else {
                row.aggregate().map(|g| floors[g])
            };
            floor.into_iter().for_each(|floor| row.cut.tighten(domain, floor));
            row.id = new_id();
        }
    }

    /// Counts a solve, and drops rows that have long been idle, or at once beyond `most` rows.
    /// `own` is the number of the stage's own columns and rows.
    pub fn age(&mut self, own: usize, most: usize) {
        let first = own + self.weights.len();
        for (row, status) in self.rows.iter_mut().zip(self.basis.statuses.iter().skip(first)) {
            row.idle = if *status == VarStatus::Basic { row.idle + 1 } else { 0 };
        }
        let mut limit = IDLE_LIMIT;
        while limit > 1 && self.rows.iter().filter(|row| row.idle <= limit).count() > most {
            limit = limit * 3 / 4;
        }
        // An aggregate keeps its least idle row, or its θ would be unbounded.
        let mut least = vec![u32::MAX; self.weights.len()];
        for row in &self.rows {
            row.aggregate()
                .into_iter()
                .for_each(|aggregate| least[aggregate] = least[aggregate].min(row.idle));
        }
        let keep =
            |row: &Row| row.idle <= limit || row.aggregate().is_some_and(|g| row.idle == least[g]);
        if !self.rows.iter().all(keep) {
            self.basis.retain(|var| var < first || keep(&self.rows[var - first]));
            self.rows.retain(keep);
        }
    }

    /// The duals behind the rows that have multipliers, unless one of them has none.
    pub fn parts(&self, multipliers: &[f64]) -> Option<Parts> {
        let used = self.rows.iter().zip(multipliers).filter(|(_, y)| **y > 0.0);
        used.map(|(row, &y)| Some((y, row.cut.duals.clone()?))).collect()
    }

    /// Each child's slope under these multipliers of the rows, and the value that those rows give
    /// the children together at a state. `child_of` finds the child behind a feasibility cut.
    ///
    /// A child's cuts have weights that sum to 1. If they do not, it is so unlikely that its
    /// multipliers are lost in the tolerances, and it has no slope.
    pub fn slopes_of_children(
        &self,
        edges: &[Edge],
        multipliers: &[f64],
        state: &[f64],
        child_of: impl Fn(&Cut) -> Option<usize>,
    ) -> (Vec<Option<Vec<f64>>>, f64) {
        let (mut sums, mut value) = (vec![(0.0, vec![0.0; state.len()]); edges.len()], 0.0);
        for (row, &y) in self.rows.iter().zip(multipliers).filter(|(_, y)| **y > 0.0) {
            if !row.aggregates.is_empty() {
                let start = |aggregate| span(aggregate, self.weights.len(), edges.len()).start;
                let children = &mut sums[start(row.aggregates.start)..start(row.aggregates.end)];
                let share = y / self.weights[row.aggregates.clone()].iter().sum::<f64>();
                children.iter_mut().for_each(|child| child.0 += share);
                let slopes = row.slopes.iter().flat_map(|own| own.chunks(state.len()));
                children
                    .iter_mut()
                    .zip(slopes)
                    .for_each(|(to, own)| dense::add(&mut to.1, share, own));
            } else if let Some(child) = child_of(&row.cut) {
                dense::add(&mut sums[child].1, y / edges[child].probability, &row.cut.slope);
            } else {
                continue;
            }
            value += y * row.cut.at(state);
        }
        let slope = |((total, sum), edge): ((f64, Vec<f64>), &Edge)| {
            let is_seen = edge.probability > 0.0 && (total - 1.0).abs() < 0.01;
            is_seen.then(|| sum.into_iter().map(|slope| slope / total).collect())
        };
        (sums.into_iter().zip(edges).map(slope).collect(), value)
    }
}
