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
    /// The factor on each cut's row.
    scales: Vec<f64>,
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

    fn new(
        model: &CutModel,
        outgoing: &[usize],
        matrix: &Pattern,
        (cost, entries): (&[f64], &[f64]),
        (lower, upper): (&[f64], &[f64]),
    ) -> Self {
        let (n, aggregates, mut scales) = (cost.len(), model.weights.len(), Vec::new());
        let mut has_cut = vec![false; aggregates];
        model
            .rows
            .iter()
            .filter_map(Row::aggregate)
            .for_each(|aggregate| has_cut[aggregate] = true);
        let vars = |bounds: &[f64], open: f64| -> Vec<f64> {
            let thetas = has_cut.iter().map(|&has_cut| if has_cut { open } else { 0.0 });
            bounds[..n].iter().copied().chain(thetas).chain(bounds[n..].iter().copied()).collect()
        };
        let mut lower = vars(lower, f64::NEG_INFINITY);
        let mut upper = vars(upper, f64::INFINITY);
        let (mut rows, mut entries) = (matrix.widened(n + aggregates), entries.to_vec());
        for Row { aggregates, cut, .. } in &model.rows {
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
            rows.push_major(terms.chain(thetas).map(|(j, entry)| {
                entries.push(scale * entry);
                j
            }));
            lower.push(scale * cut.constant);
            upper.push(f64::INFINITY);
            scales.push(scale);
        }
        Self {
            columns: Columns::of(&rows),
            cost: [cost, &model.weights].concat(),
            is_complete: has_cut.iter().zip(&model.weights).all(|(&has, &p)| has || p == 0.0),
            rows,
            entries,
            lower,
            upper,
            scales,
        }
    }
}
