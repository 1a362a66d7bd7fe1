//! A stage's program in the form from which its rows' duals are read.

use super::{Instance, NONE, StageProgram};
use crate::linalg::Pattern;

/// A program with all its rows as rows, and after its own columns one for the change in each
/// number of the state. The bounds are by variable.
pub struct Unfolded {
    pub rows: Pattern,
    pub entries: Vec<f64>,
    pub cost: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

impl StageProgram {
    /// A change in the state earns `slope`. Without one, the state cannot change.
    pub fn unfolded(
        &self,
        member: usize,
        state: &[f64],
        slope: Option<&[f64]>,
        instance: &mut Instance,
    ) -> Unfolded {
        self.load(member, state, instance);
        let (n, constraints, (cost, own)) =
            (self.columns(), self.constraints(), self.numbers(instance));
        let (coupling, rest) = instance.numbers[n + own.len()..].split_at(self.coupling.count());
        let (pivots, sides) = rest.split_at(self.constrained.len());
        let (mut rows, mut entries) = (Pattern::empty(n + state.len()), Vec::new());
        for k in n..constraints {
            let terms: Vec<(usize, f64)> = match k.checked_sub(self.vars()) {
                None => self.matrix.span(k - n).map(|e| (self.matrix.index(e), own[e])).collect(),
                Some(single) => vec![(self.constrained[single], pivots[single])],
            };
            let moved = self.coupling.span(k).map(|e| (n + self.coupling.index(e), coupling[e]));
            let terms = terms.into_iter().filter(|term| term.0 != NONE).chain(moved);
            rows.push_major(terms.map(|(j, entry)| {
                entries.push(entry);
                j
            }));
        }
        let room = if slope.is_some() { f64::INFINITY } else { 0.0 };
        let bounds = |side: &[f64], change: f64| {
            let rows = (n..constraints).map(|k| side[k] - instance.shifts[k]);
            side[..n].iter().copied().chain(state.iter().map(|_| change)).chain(rows).collect()
        };
        let earned = (0..state.len()).map(|j| slope.map_or(0.0, |slope| -slope[j]));
        Unfolded {
            cost: cost.iter().copied().chain(earned).collect(),
            lower: bounds(&sides[..constraints], -room),
            upper: bounds(&sides[constraints..], room),
            rows,
            entries,
        }
    }

    /// One number for each row of an [`Unfolded`], in the order of the family's rows.
    pub fn by_row(&self, numbers: &[f64]) -> Vec<f64> {
        let mut ordered = vec![0.0; numbers.len()];
        self.rows.iter().zip(numbers).for_each(|(&row, &number)| ordered[row] = number);
        ordered
    }
}
