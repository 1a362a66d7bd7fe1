//! The search for the prices of an incoming state that give the highest cut at a trial.

use crate::linalg::{Pattern, dense};
use crate::lp::{Basis, Outcome, OwnedProgram, Simplex};
use crate::sddp::parameters::{ACCURACY, FEASIBILITY, LAGRANGIAN_STEPS, PRICE_INERTIA};
use crate::{Result, Stop};

pub(super) struct Prices<'a> {
    pub latest: Vec<f64>,
    trial: &'a [f64],
    /// No cut is higher at the trial than the child's own optimum there.
    most: f64,
    first: Vec<f64>,
    /// For each state that some prices have made the best: the trial less that state, and the value
    /// that a cut with the first prices could have at most for its sake.
    found: Vec<(Vec<f64>, f64)>,
}

impl<'a> Prices<'a> {
    pub fn new(first: &[f64], trial: &'a [f64], most: f64) -> Self {
        Self { latest: first.to_vec(), trial, most, first: first.to_vec(), found: Vec::new() }
    }

    pub fn steps(&self) -> usize {
        self.found.len()
    }

    /// The latest prices have given a cut of this value, at this best state.
    pub fn note(&mut self, value: f64, state: &[f64]) {
        let apart: Vec<_> = self.trial.iter().zip(state).map(|(a, b)| a - b).collect();
        let change = dense::dot(&self.first, &apart) - dense::dot(&self.latest, &apart);
        self.found.push((apart, value + change));
    }

    /// For a trial that is a corner of whole numbers, in these `ways`: just enough to make the latest
    /// state no better than the trial. Raising only the prices in which the two differ gives a
    /// flatter cut, and raising all ends in few steps. Returns what the cut may then reach.
    pub fn raise(&mut self, ways: &[f64], value: f64) -> Option<f64> {
        let (apart, _) = self.found.last()?;
        let distance = Some(dense::dot(ways, apart)).filter(|own| *own > 0.5)?;
        for (j, way) in ways.iter().enumerate() {
            if apart[j] != 0.0 || self.found.len() > LAGRANGIAN_STEPS.0 {
                self.latest[j] += way * (self.most - value) / distance;
            }
        }
        Some(self.most)
    }

    /// For any other, Kelley's method: the prices nearest to the first that are best as far as the
    /// states found can tell. The cut then tends to the convex envelope of the child's cost.
    pub fn improve(&mut self, stop: &Stop) -> Result<Option<f64>> {
        // Each price's rise and fall, and then the cut's value.
        let (count, height) = (2 * self.trial.len(), self.found.len());
        let (mut rows, mut entries) = (Pattern::empty(count + 1), Vec::new());
        let mut lower = [vec![0.0; count], vec![f64::NEG_INFINITY; 1 + height]].concat();
        let mut upper = [vec![f64::INFINITY; count], vec![0.0]].concat();
        for (apart, value) in &self.found {
            let terms = apart.iter().flat_map(|own| [-own, *own]).chain([1.0]).enumerate();
            rows.push_major(terms.clone().filter(|own| own.1 != 0.0).map(|own| own.0));
            entries.extend(terms.map(|own| own.1).filter(|own| *own != 0.0));
            upper.push(value - self.most);
        }
        lower[count] = upper[count..].iter().fold(0.0, |least, own| own.min(least));
        let cost = [vec![PRICE_INERTIA; count], vec![-1.0]].concat();
        let (program, mut simplex) =
            (OwnedProgram::new(rows, [entries, cost, lower, upper])?, Simplex::default());
        if simplex.solve(&program.unit_view(FEASIBILITY, ACCURACY), &Basis::default(), stop)?
            != Outcome::Solved
        {
            return Ok(None);
        }
        let values = &simplex.vertex.values;
        for (j, price) in self.latest.iter_mut().enumerate() {
            *price = self.first[j] + values[2 * j] - values[2 * j + 1];
        }
        Ok(Some(self.most + values[count]))
    }
}
