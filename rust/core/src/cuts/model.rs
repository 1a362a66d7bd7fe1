//! A node's model of its future: the cuts that are rows of its linear program.
//!
//! The children are split into groups, and each group has one column θ for its mean value. The
//! children's own cuts stay in their stores, and are summed into a row only when it is violated.

use std::ops::Range;
use std::sync::Arc;

use super::cut::{self, Cut, GroupCut};
use super::graph::Edge;
use super::node::Context;
use super::parameters::{FEASIBILITY, IDLE_LIMIT, MAX_FEASIBILITY_CUTS};
use super::program::{Instance, StageProgram, Unfolded};
use super::recipe::{Parts, Recipe};
use crate::linalg::{Pattern, dense};
use crate::oracle::simplex::{Basis, Columns, Place, Program};

#[derive(Clone)]
struct Row {
    /// The groups whose mean value it bounds: one, unless that has been split since, and none for
    /// a feasibility cut.
    groups: Range<usize>,
    cut: Cut,
    /// For how many solves it has not been binding.
    idle: u32,
    /// Its [`GroupCut::slopes`], if it has any.
    slopes: Option<Arc<[f64]>>,
}

impl Row {
    fn group(&self) -> Option<usize> {
        (self.groups.len() == 1).then_some(self.groups.start)
    }
}

#[derive(Clone, Default)]
pub(super) struct Model {
    /// Each group's probability.
    pub weights: Vec<f64>,
    rows: Vec<Row>,
    /// Its lines are the stage's columns, the θs, the stage's rows and the cuts.
    pub basis: Basis,
    /// The size of its box, if that has grown.
    pub reach: f64,
}

/// The linear program of a stage with a model's columns and rows.
pub(super) struct Extended {
    pub rows: Pattern,
    pub columns: Columns,
    pub entries: Vec<f64>,
    pub cost: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// Whether every group that counts has a cut, so that the optimum is a bound.
    pub is_complete: bool,
    /// The factor on each cut's row.
    scales: Vec<f64>,
}

impl Extended {
    /// From the rows' prices, those that the cuts would have without their factors.
    pub fn multipliers(&self, prices: &[f64]) -> Vec<f64> {
        let (rows, cuts) = prices.split_at(prices.len() - self.scales.len());
        rows.iter().copied().chain(cuts.iter().zip(&self.scales).map(|(y, k)| y * k)).collect()
    }

    pub fn program(&self, cx: Context, source: &StageProgram) -> Program<'_> {
        Program {
            rows: &self.rows,
            columns: &self.columns,
            entries: &self.entries,
            cost: &self.cost,
            lower: &self.lower,
            upper: &self.upper,
            pulls: &[],
            floors: source.floors,
            horizon: source.horizon,
            feasibility: FEASIBILITY,
            accuracy: cx.accuracy,
            most_work: f64::INFINITY,
        }
    }
}

/// The children in one of so many groups.
pub(super) fn span(group: usize, groups: usize, children: usize) -> Range<usize> {
    group * children / groups..(group + 1) * children / groups
}

impl Model {
    pub fn new(edges: &[Edge], groups: usize) -> Self {
        let groups = groups.min(edges.len());
        let weight = |g| edges[span(g, groups, edges.len())].iter().map(|e| e.probability).sum();
        Self { weights: (0..groups).map(weight).collect(), ..Self::default() }
    }

    /// Halves every group. The rows stay, but each new group needs one of its own.
    pub fn split(&mut self, edges: &[Edge]) {
        let mut rows = std::mem::take(&mut self.rows);
        rows.iter_mut().for_each(|row| row.groups = 2 * row.groups.start..2 * row.groups.end);
        *self = Self { rows, reach: self.reach, ..Self::new(edges, 2 * self.weights.len()) };
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// Adds those of the groups' cuts that raise the model at a state by more than `slack`, and
    /// returns how many. A cut is weighted by its children's probabilities.
    pub fn raise(&mut self, cuts: &[Option<GroupCut>], state: &[f64], slack: f64) -> usize {
        let (mut values, before) = (vec![f64::NEG_INFINITY; self.weights.len()], self.len());
        for row in &self.rows {
            if let Some(group) = row.group() {
                values[group] = values[group].max(row.cut.at(state));
            }
        }
        for (group, (cut, &weight)) in cuts.iter().zip(&self.weights).enumerate() {
            let Some(GroupCut { sum: cut, slopes, parts }) = cut.as_ref().filter(|_| weight > 0.0)
            else {
                continue;
            };
            let slope = cut.slope.iter().map(|a| a / weight).collect();
            // It is valued as the rows are, so that one which is there already cannot seem new.
            let mut cut = Cut::new(cut.constant / weight, slope);
            let value = cut.at(state);
            if value - values[group] > slack + 1e-13 * (value.abs() + cut.constant.abs()) {
                cut.recipe = parts.as_ref().map(|parts| Recipe::mean(parts, weight));
                let slopes = (!slopes.is_empty()).then(|| slopes[..].into());
                self.rows.push(Row { groups: group..group + 1, cut, idle: 0, slopes });
            }
        }
        self.len() - before
    }

    /// Adds the deepest of these feasibility cuts that it lacks, and returns how many.
    pub fn exclude(&mut self, mut cuts: Vec<(f64, Cut)>) -> usize {
        let before = self.len();
        cuts.sort_by(|a, b| b.0.total_cmp(&a.0));
        for (_, cut) in cuts {
            let covers = |row: &Row| row.groups.is_empty() && row.cut.covers(&cut);
            if self.len() < before + MAX_FEASIBILITY_CUTS && !self.rows.iter().any(covers) {
                self.rows.push(Row { groups: 0..0, cut, idle: 0, slopes: None });
            }
        }
        self.len() - before
    }

    /// Strengthens the rows for the integers in the state. `floors` has a lower bound on each group's
    /// value, which it raises to what the rows prove. A big-M would otherwise give slopes on which
    /// the simplex method fails.
    pub fn tighten(&mut self, domain: &[cut::Range], floors: &mut Vec<f64>) {
        floors.resize(self.weights.len(), f64::NEG_INFINITY);
        for row in &self.rows {
            if let Some(group) = row.group() {
                let least = row.cut.range(domain).0;
                floors[group] = floors[group].max(least - 1e-9 * least.abs());
            }
        }
        for row in &mut self.rows {
            let floor =
                if row.groups.is_empty() { Some(0.0) } else { row.group().map(|g| floors[g]) };
            floor.into_iter().for_each(|floor| row.cut.tighten(domain, floor));
        }
    }

    /// Counts a solve, and drops rows that have long been idle, or at once beyond `most` rows.
    pub fn age(&mut self, program: &StageProgram, most: usize) {
        let first = program.lines() + self.weights.len();
        for (row, place) in self.rows.iter_mut().zip(self.basis.places.iter().skip(first)) {
            row.idle = if *place == Place::Basic { row.idle + 1 } else { 0 };
        }
        let mut limit = IDLE_LIMIT;
        while limit > 1 && self.rows.iter().filter(|row| row.idle <= limit).count() > most {
            limit = limit * 3 / 4;
        }
        // A group keeps its least idle row, or its θ would be unbounded.
        let mut least = vec![u32::MAX; self.weights.len()];
        for row in &self.rows {
            row.group().into_iter().for_each(|group| least[group] = least[group].min(row.idle));
        }
        let keep =
            |row: &Row| row.idle <= limit || row.group().is_some_and(|g| row.idle == least[g]);
        if !self.rows.iter().all(keep) {
            self.basis.retain(|line| line < first || keep(&self.rows[line - first]));
            self.rows.retain(keep);
        }
    }

    /// The recipes of the rows that have multipliers, unless one of them has none.
    pub fn parts(&self, multipliers: &[f64]) -> Option<Parts> {
        let used = self.rows.iter().zip(multipliers).filter(|(_, y)| **y > 0.0);
        used.map(|(row, &y)| Some((y, row.cut.recipe.clone()?))).collect()
    }

    /// Each child's slope under these multipliers of the rows, and the value that those rows give
    /// the children together at a state. `refused` finds the child behind a feasibility cut.
    ///
    /// A child's cuts have weights that sum to 1. If they do not, it is so unlikely that its
    /// multipliers are lost in the tolerances, and it has no slope.
    pub fn slopes_of_children(
        &self,
        edges: &[Edge],
        multipliers: &[f64],
        state: &[f64],
        refused: impl Fn(&Cut) -> Option<usize>,
    ) -> (Vec<Option<Vec<f64>>>, f64) {
        let (mut sums, mut value) = (vec![(0.0, vec![0.0; state.len()]); edges.len()], 0.0);
        for (row, &y) in self.rows.iter().zip(multipliers).filter(|(_, y)| **y > 0.0) {
            if !row.groups.is_empty() {
                let start = |group| span(group, self.weights.len(), edges.len()).start;
                let children = &mut sums[start(row.groups.start)..start(row.groups.end)];
                let share = y / self.weights[row.groups.clone()].iter().sum::<f64>();
                children.iter_mut().for_each(|child| child.0 += share);
                let slopes = row.slopes.iter().flat_map(|own| own.chunks(state.len()));
                children
                    .iter_mut()
                    .zip(slopes)
                    .for_each(|(to, own)| dense::add(&mut to.1, share, own));
            } else if let Some(child) = refused(&row.cut) {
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

    pub fn extend(&self, program: &StageProgram, instance: &Instance) -> Extended {
        let bounds = (&instance.lower[..], &instance.upper[..]);
        self.extended(&program.outgoing, &program.matrix, program.numbers(instance), bounds)
    }

    pub fn extend_unfolded(&self, program: &StageProgram, own: &Unfolded) -> Extended {
        self.extended(
            &program.outgoing,
            &own.rows,
            (&own.cost, &own.entries),
            (&own.lower, &own.upper),
        )
    }

    fn extended(
        &self,
        outgoing: &[usize],
        matrix: &Pattern,
        (cost, entries): (&[f64], &[f64]),
        (lower, upper): (&[f64], &[f64]),
    ) -> Extended {
        let (n, groups, mut scales) = (cost.len(), self.weights.len(), Vec::new());
        let mut has_cut = vec![false; groups];
        self.rows.iter().filter_map(Row::group).for_each(|group| has_cut[group] = true);
        let lines = |bounds: &[f64], open: f64| -> Vec<f64> {
            let thetas = has_cut.iter().map(|&has_cut| if has_cut { open } else { 0.0 });
            bounds[..n].iter().copied().chain(thetas).chain(bounds[n..].iter().copied()).collect()
        };
        let mut lower = lines(lower, f64::NEG_INFINITY);
        let mut upper = lines(upper, f64::INFINITY);
        let (mut rows, mut entries) = (matrix.widened(n + groups), entries.to_vec());
        for Row { groups, cut, .. } in &self.rows {
            let largest = dense::reduce(&cut.slope, &cut.slope, |a, _| a.abs(), dense::larger);
            let scale = if groups.is_empty() { 1.0 } else { 1.0 / largest.max(1.0).sqrt() };
            let total: f64 = self.weights[groups.clone()].iter().sum();
            let thetas = groups.clone().map(|group| (n + group, self.weights[group] / total));
            let slopes = outgoing.iter().zip(&cut.slope);
            // Beside a vast penalty's slope, the ordinary ones are no noise.
            let noise = 1e-15 * largest.min(1.0);
            let terms = slopes.map(|(&j, &a)| (j, -a)).filter(|(_, a)| a.abs() > noise);
            rows.push_line(terms.chain(thetas).map(|(j, entry)| {
                entries.push(scale * entry);
                j
            }));
            lower.push(scale * cut.constant);
            upper.push(f64::INFINITY);
            scales.push(scale);
        }
        Extended {
            columns: Columns::of(&rows),
            cost: [cost, &self.weights].concat(),
            is_complete: has_cut.iter().zip(&self.weights).all(|(&has, &p)| has || p == 0.0),
            rows,
            entries,
            lower,
            upper,
            scales,
        }
    }
}
