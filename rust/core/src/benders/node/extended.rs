//! A stage's linear program with the columns and rows of a cutting-plane model.

use super::program::{Instance, StageProgram, Unfolded};
use crate::benders::value::{CutModel, Row};
use crate::linalg::{Pattern, dense};
use crate::lp::{Columns, Program};

pub struct Extended {
    pub rows: Pattern,
    pub columns: Columns,
    pub entries: Vec<f64>,
    pub cost: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// Whether every aggregate that counts has a cut, so that the optimum is a bound.
    pub is_complete: bool,
    /// For each cut's row: the factor on it, and its [`Row::id`].
    scales: Vec<f64>,
    ids: Vec<u64>,
}

impl Extended {
    pub fn of(program: &StageProgram, instance: &Instance, model: &CutModel) -> Self {
        let bounds = (&instance.lower[..], &instance.upper[..]);
        Self::new(model, &program.outgoing, &program.matrix, program.numbers(instance), bounds)
    }

    pub fn of_unfolded(program: &StageProgram, own: &Unfolded, model: &CutModel) -> Self {
        let (numbers, bounds) =
            ((&own.cost[..], &own.entries[..]), (&own.lower[..], &own.upper[..]));
        Self::new(model, &program.outgoing, &own.rows, numbers, bounds)
    }

    /// From the rows' prices, those that the cuts would have without their factors.
    pub fn multipliers(&self, prices: &[f64]) -> Vec<f64> {
        let (rows, cuts) = prices.split_at(prices.len() - self.scales.len());
        rows.iter().copied().chain(cuts.iter().zip(&self.scales).map(|(y, k)| y * k)).collect()
    }

    pub fn program<'a>(&'a self, source: &'a StageProgram, accuracy: f64) -> Program<'a> {
        let Self { rows, columns, entries, cost, lower, upper, .. } = self;
        Program { rows, columns, entries, cost, lower, upper, ..source.template(accuracy) }
    }

    /// Moves to another state of the same node, and takes the rows that its model has gained.
    /// Returns false and stays as it is if the model has changed in any other way.
    pub fn follow(
        &mut self,
        program: &StageProgram,
        instance: &Instance,
        model: &CutModel,
    ) -> bool {
        let ids = model.rows.iter().map(|row| &row.id).take(self.ids.len());
        if self.cost[program.columns()..] != model.weights || !ids.eq(&self.ids) {
            return false;
        }
        if self.ids.len() < model.rows.len() {
            self.add_rows(model, &program.outgoing);
        }
        self.set_bounds(model, (&instance.lower, &instance.upper));
        true
    }

    /// Roughly, of its memory.
    pub fn bytes(&self) -> usize {
        24 * self.entries.capacity() + 40 * self.lower.capacity()
    }

    fn new(
        model: &CutModel,
        outgoing: &[usize],
        matrix: &Pattern,
        (cost, entries): (&[f64], &[f64]),
        bounds: (&[f64], &[f64]),
    ) -> Self {
        let mut extended = Self {
            rows: matrix.widened(cost.len() + model.weights.len()),
            columns: Columns::of(&Pattern::empty(0)),
            entries: entries.to_vec(),
            cost: [cost, &model.weights].concat(),
            lower: Vec::new(),
            upper: Vec::new(),
            is_complete: false,
            scales: Vec::new(),
            ids: Vec::new(),
        };
        extended.add_rows(model, outgoing);
        extended.set_bounds(model, bounds);
        extended
    }

    /// Those of the model's that come after its own.
    fn add_rows(&mut self, model: &CutModel, outgoing: &[usize]) {
        let n = self.cost.len() - model.weights.len();
        for Row { aggregates, cut, id, .. } in &model.rows[self.ids.len()..] {
            let largest = dense::reduce(&cut.slope, &cut.slope, |a, _| a.abs(), dense::larger);
            let scale = if aggregates.is_empty() { 1.0 } else { 1.0 / largest.max(1.0).sqrt() };
            let total: f64 = model.weights[aggregates.clone()].iter().sum();
            let thetas = aggregates
                .clone()
                .map(|aggregate| (n + aggregate, model.weights[aggregate] / total));
            let slopes = outgoing.iter().zip(&cut.slope);
            // Beside a huge penalty's slope, the ordinary ones are no noise.
            let noise = 1e-15 * largest.min(1.0);
            let terms = slopes.map(|(&j, &a)| (j, -a)).filter(|(_, a)| a.abs() > noise);
            self.rows.push_major(terms.chain(thetas).map(|(j, entry)| {
                self.entries.push(scale * entry);
                j
            }));
            self.scales.push(scale);
            self.ids.push(*id);
        }
        self.columns = Columns::of(&self.rows);
    }

    /// From those of the stage's variables. A θ without a cut is held at 0.
    fn set_bounds(&mut self, model: &CutModel, (lower, upper): (&[f64], &[f64])) {
        let n = self.cost.len() - model.weights.len();
        let mut has_cut = vec![false; model.weights.len()];
        model
            .rows
            .iter()
            .filter_map(Row::aggregate)
            .for_each(|aggregate| has_cut[aggregate] = true);
        for (own, given, open) in
            [(&mut self.lower, lower, f64::NEG_INFINITY), (&mut self.upper, upper, f64::INFINITY)]
        {
            own.clear();
            own.extend(&given[..n]);
            own.extend(has_cut.iter().map(|&has_cut| if has_cut { open } else { 0.0 }));
            own.extend(&given[n..]);
        }
        self.lower.extend(model.rows.iter().zip(&self.scales).map(|(row, k)| k * row.cut.constant));
        self.upper.resize(self.lower.len(), f64::INFINITY);
        self.is_complete = has_cut.iter().zip(&model.weights).all(|(&has, &p)| has || p == 0.0);
    }
}
