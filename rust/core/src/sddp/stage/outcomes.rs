//! A node's outcomes, in an order that suits the simplex method, and clusters of them.

use crate::benders::by_likeness;
use crate::sddp::parameters::NEAREST_NEIGHBOURS;

/// Each has a number for each of the stage's random places.
pub struct Outcomes {
    pub(super) table: Vec<f64>,
    pub probabilities: Vec<f64>,
    /// One in which neighbours are alike, so that each is a few pivots from the one before.
    pub order: Vec<usize>,
}

impl Outcomes {
    pub fn len(&self) -> usize {
        self.probabilities.len()
    }

    pub fn row(&self, outcome: usize) -> &[f64] {
        let width = self.table.len() / self.len();
        &self.table[outcome * width..][..width]
    }

    pub(super) fn new(table: Vec<f64>, probabilities: Vec<f64>) -> Self {
        let mut own =
            Self { order: by_likeness(&table, probabilities.len()), table, probabilities };
        let mut order = std::mem::take(&mut own.order);
        for k in 1..order.len() {
            let from = own.row(order[k - 1]);
            let distance = |&other: &usize| -> f64 {
                let pairs = from.iter().zip(own.row(order[other])).filter(|(a, b)| a != b);
                pairs.map(|(a, b)| (a - b).abs()).sum()
            };
            let near = (k..order.len().min(k + NEAREST_NEIGHBOURS)).map(|j| (distance(&j), j));
            let nearest = near.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(k, |(_, j)| j);
            order[k..=nearest].rotate_right(1);
        }
        Self { order, ..own }
    }

    /// The means of so many clusters of similar outcomes.
    pub(super) fn clustered(&self, count: usize) -> Self {
        let (order, mut table) = (by_likeness(&self.table, self.len()), Vec::new());
        let mut probabilities = Vec::new();
        for cluster in 0..count {
            let members = &order[cluster * self.len() / count..(cluster + 1) * self.len() / count];
            let total: f64 = members.iter().map(|&k| self.probabilities[k]).sum();
            if total > 0.0 {
                table.extend((0..self.row(0).len()).map(|place| {
                    let first = self.row(members[0])[place];
                    let term = |&k: &usize| self.probabilities[k] * (self.row(k)[place] - first);
                    first + members.iter().map(term).sum::<f64>() / total
                }));
                probabilities.push(total);
            }
        }
        Self::new(table, probabilities)
    }
}
