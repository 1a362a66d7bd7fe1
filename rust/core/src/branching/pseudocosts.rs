//! Reliability branching (Achterberg, Koch and Martin, 2005): a column is chosen by how much it has
//! raised the bound before, and its children are solved on trial while that is unknown.

use super::parameters::{INTEGRALITY, LOOKAHEAD, MAX_PROBES};
use crate::Result;

#[derive(Clone, Copy, Default)]
struct Mean {
    sum: f64,
    count: u32,
}

impl Mean {
    fn value(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / f64::from(self.count))
    }
}

/// Pairs are for the child below and the child above.
pub(super) struct Pseudocosts {
    /// The bound's gain for each unit that a column had to move.
    by_column: Vec<[Mean; 2]>,
    overall: [Mean; 2],
    /// So many gains make a column's mean reliable.
    reliable: u32,
}

pub(super) struct Choice {
    pub column: usize,
    /// The children's expected gains.
    pub gains: [f64; 2],
    /// Their bounds, where they have been solved.
    pub bounds: [f64; 2],
}

/// How far a value is from the whole numbers below and above it.
pub(super) fn distances(value: f64) -> [f64; 2] {
    [value - value.floor(), value.ceil() - value]
}

impl Pseudocosts {
    pub fn new(columns: usize, reliable: u32) -> Self {
        Self { by_column: vec![Default::default(); columns], overall: Default::default(), reliable }
    }

    pub fn learn(&mut self, column: usize, side: usize, distance: f64, gain: f64) {
        if gain.is_finite() && distance > INTEGRALITY {
            for mean in [&mut self.by_column[column][side], &mut self.overall[side]] {
                *mean = Mean { sum: mean.sum + gain.max(0.0) / distance, count: mean.count + 1 };
            }
        }
    }

    /// Among columns with their fractional values. `probe` gives the bound of one side of a column.
    pub fn choose(
        &mut self,
        fractional: &[(usize, f64)],
        (objective, cutoff): (f64, f64),
        mut probe: impl FnMut(usize, usize) -> Result<f64>,
    ) -> Result<Option<Choice>> {
        let expected = |&(column, value): &(usize, f64)| {
            let rate = |side: usize| {
                self.by_column[column][side].value().or(self.overall[side].value()).unwrap_or(1.0)
            };
            let gains = [0, 1].map(|side| rate(side) * distances(value)[side]);
            (value, Choice { column, gains, bounds: [f64::NEG_INFINITY; 2] })
        };
        let mut choices: Vec<_> = fractional.iter().map(expected).collect();
        let least = 1e-6 * choices.iter().flat_map(|c| c.1.gains).fold(1e-100, f64::max);
        let score = |choice: &Choice| choice.gains[0].max(least) * choice.gains[1].max(least);
        choices.sort_by(|a, b| score(&b.1).total_cmp(&score(&a.1)));
        let (mut best, mut probes, mut misses) = (None::<Choice>, 0, 0);
        for (value, mut choice) in choices {
            let column = choice.column;
            if probes < MAX_PROBES && self.by_column[column].iter().any(|m| m.count < self.reliable)
            {
                probes += 1;
                for side in 0..2 {
                    choice.bounds[side] = probe(column, side)?;
                    choice.gains[side] = (choice.bounds[side].min(cutoff) - objective).max(0.0);
                    self.learn(column, side, distances(value)[side], choice.gains[side]);
                }
                if choice.bounds.iter().any(|&bound| bound >= cutoff) {
                    return Ok(Some(choice));
                }
            }
            misses += 1;
            if best.as_ref().is_none_or(|best| score(&choice) > score(best)) {
                (best, misses) = (Some(choice), 0);
            }
            if misses >= LOOKAHEAD {
                break;
            }
        }
        Ok(best)
    }
}
