//! Estimating a certificate's value from a sample of the scenarios.
//!
//! A policy costs the run's estimate plus a regret for each scenario, and a bound is the
//! estimate less a loss for each. Both are small and never negative, so a few scenarios tell
//! their mean far better than they would tell the mean of the costs.

use super::View;
use crate::hedging::parameters::certificate::*;

#[derive(Default)]
pub(super) struct Forecast {
    count: f64,
    /// Sums over the sample: of the masses, and of mass times the excess and its square.
    mass: f64,
    excess: f64,
    squares: f64,
}

impl Forecast {
    pub fn add(&mut self, view: View, scenario: usize, excess: f64) {
        let mass = view.state.sharing.masses()[scenario];
        self.count += 1.0;
        self.mass += mass;
        self.excess += mass * excess;
        self.squares += mass * excess * excess;
    }

    /// Whether the attempt should be given up, because the mean is likely to exceed `limit`.
    pub fn exceeds(&self, limit: f64) -> bool {
        let mean = self.excess / self.mass;
        let error = ((self.squares / self.mass - mean * mean).max(0.0) / self.count).sqrt();
        self.mass < COMMITTED_MASS && mean - error.min(0.4 * mean) > limit
    }
}

/// All scenarios, in an order that depends on `turn` and whose every prefix is an even sample.
pub(super) fn spread(scenarios: usize, turn: usize) -> Vec<usize> {
    let coprime = |mut a: usize| {
        let mut b = scenarios;
        while b > 0 {
            (a, b) = (b, a % b);
        }
        a == 1
    };
    let golden = (0.618_033_988_75 * scenarios as f64) as usize;
    let stride = (golden.max(1)..).find(|&stride| coprime(stride)).unwrap_or(1);
    (0..scenarios).map(|k| (k + 7 * turn) % scenarios * stride % scenarios).collect()
}

/// Pieces of growing length, so that a failure among the first few spares the rest.
pub(super) fn growing<T>(mut items: &[T], parallelism: usize) -> impl Iterator<Item = &[T]> {
    let mut length = (items.len() / SAMPLE_DIVISOR)
        .max(MIN_SAMPLE.min(items.len().div_ceil(2 * MIN_SAMPLE)))
        .max(parallelism);
    std::iter::from_fn(move || {
        let piece;
        (piece, items) = items.split_at(length.min(items.len()));
        length *= SAMPLE_GROWTH;
        (!piece.is_empty()).then_some(piece)
    })
}
