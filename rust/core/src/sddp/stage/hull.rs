//! A stage whose outgoing state is a mixture of some points, and whose cost to go is theirs.

use super::{Place, Stage};
use crate::lp::Bordered;
use crate::sddp::parameters::HULL_SLOTS;

/// After the stage's own columns come two slacks for each number of the state, and then the weights
/// of the points that are held. After its rows come those that mix them, and the sum of the weights.
#[derive(Clone, Copy)]
pub struct HullLayout {
    pub first_slack: usize,
    pub first_slot: usize,
    pub slots: usize,
    /// As a variable.
    pub first_row: usize,
    first_entry: usize,
}

impl HullLayout {
    pub fn entry(&self, row: usize, slot: usize) -> usize {
        self.first_entry + row * (3 + self.slots) + 3 + slot
    }
}

impl Stage {
    pub(in crate::sddp) fn with_hull(&self) -> &Self {
        self.with_hull.get_or_init(|| Box::new(self.extended()))
    }

    fn extended(&self) -> Self {
        let (Self { lp, .. }, states) = (self, self.states());
        let (n, slots) = (lp.cost.len(), HULL_SLOTS.0 + HULL_SLOTS.1 * states);
        let (first_slot, added) = (n + 2 * states, 2 * states + slots);
        let (mut rows, mut entries) = (lp.shape.rows.widened(n + added), lp.entries.clone());
        for k in 0..states {
            rows.push_major([k, n + 2 * k, n + 2 * k + 1].into_iter().chain(first_slot..n + added));
            entries.extend([1.0, -1.0, 1.0].into_iter().chain(vec![0.0; slots]));
        }
        rows.push_major(first_slot..n + added);
        entries.extend(vec![1.0; slots]);
        let bounds = |own: &[f64], slack: f64| {
            let (slacks, weights) = (vec![slack; 2 * states], vec![0.0; slots]);
            [&own[..n], &slacks, &weights, &own[n..], &vec![0.0; states], &[1.0]].concat()
        };
        let cost = [&lp.cost[..], &vec![0.0; added]].concat();
        let numbers = [entries, cost, bounds(&lp.lower, 0.0), bounds(&lp.upper, f64::INFINITY)];
        let moved = |var: usize| if var < n { var } else { var + added };
        let place = |&place: &Place| match place {
            Place::Lower(var) => Place::Lower(moved(var)),
            Place::Upper(var) => Place::Upper(moved(var)),
            other => other,
        };
        let (first_row, first_entry) = (lp.lower.len() + added, lp.entries.len());
        Self {
            lp: Bordered::new(rows, numbers, lp.width),
            hull: Some(HullLayout { first_slack: n, first_slot, slots, first_row, first_entry }),
            places: self.places.iter().map(place).collect(),
            priced: self.priced.iter().map(|&(var, unit)| (moved(var), unit)).collect(),
            bounded: self.bounded.iter().copied().map(moved).collect(),
            sources: Vec::new(),
            ..self.clone()
        }
    }
}
