//! Which cuts are rows of a node's program.

use super::{Node, Workspace};
use crate::linalg::dense;
use crate::sddp::cuts::{CutList, Cuts};
use crate::sddp::parameters::{CUT_VIOLATION, HELD_CUTS, NEAR_WORST};

/// A cut that is a row.
#[derive(Clone, Copy)]
pub(super) struct Held {
    pub id: usize,
    /// The solve in which it last bound.
    pub used: u64,
}

impl Node {
    /// Makes rows of some cuts that the answer violates. False if there are none.
    pub(super) fn take_cuts(&mut self, cuts: &Cuts, space: &mut Workspace) -> bool {
        let (before, states) = (self.held.len(), self.lp.width - 1);
        for (list, weight) in [(&cuts.feasibility, 0.0), (&cuts.optimality, 1.0)] {
            if list.ids.is_empty() || weight > 0.0 && cuts.hull.is_some() {
                continue;
            }
            let point = self.values(space);
            let (level, highest) = (weight * point[states], list.table.highest(point));
            let most = highest.iter().fold(0.0, |most, own| (own.1 - level).max(most));
            for (k, value) in highest {
                let violation = value - level;
                if violation > CUT_VIOLATION * (1.0 + level.abs()) && violation >= NEAR_WORST * most
                {
                    self.hold(list, k, weight);
                }
            }
            space.scratch.work += 20 + list.ids.len() * (states + 3) / 12;
        }
        self.dense.iter_mut().for_each(|dense| dense.border_changed(&self.lp));
        self.held.len() > before
    }

    /// `weight` is the coefficient of θ.
    fn hold(&mut self, list: &CutList, k: usize, weight: f64) {
        if self.held.iter().all(|held| held.id != list.ids[k]) {
            let mut numbers = list.table.numbers(k);
            let constant = numbers.next().unwrap_or_default();
            let factor = 1.0 / numbers.clone().fold(1.0, |most, a| dense::larger(most, a.abs()));
            let row = numbers.map(|slope| -slope * factor).chain([weight * factor]);
            self.lp.push(row, constant * factor);
            self.held.push(Held { id: list.ids[k], used: self.clock });
        }
    }

    pub(super) fn drop_idle_cuts(&mut self, space: &mut Workspace) {
        let (first, kept) = (self.lp.first_dense(), HELD_CUTS.0 + HELD_CUTS.1 * self.lp.width);
        if self.held.len() <= 2 * kept {
            return;
        }
        let mut ages: Vec<_> = self.held.iter().map(|held| held.used).collect();
        let oldest = *ages.select_nth_unstable(self.held.len() - kept - 1).1;
        let binds = |var: usize| match (&self.dense, &self.sparse) {
            (Some(dense), _) => dense.is_resting(&self.lp, var),
            (_, sparse) => sparse.as_ref().is_some_and(|sparse| !sparse.basis.is_basic(var)),
        };
        let keep = &mut space.keep;
        keep.clear();
        keep.extend((first..).zip(&self.held).map(|(var, held)| held.used > oldest || binds(var)));
        self.lp.retain(keep);
        let mut marks = keep.iter();
        self.held.retain(|_| marks.next() == Some(&true));
        self.dense.iter_mut().for_each(|dense| dense.retain(&self.lp, keep));
        if let Some(sparse) = &mut self.sparse {
            sparse.basis.retain(|var| var < first || keep[var - first]);
            sparse.forget_factors();
        }
    }
}
