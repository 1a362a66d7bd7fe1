//! The pivots.

use multiversion::multiversion;

use super::inverse::{TINY, add, dot};
use super::parameters::*;
use super::{Dense, NONE, Scratch, for_entries};
use crate::linalg::dense::{self, larger};
use crate::lp::bordered::Bordered;

impl Dense {
    /// Makes the values feasible. False if it gives up.
    pub fn solve(&mut self, lp: &Bordered, scratch: &mut Scratch) -> bool {
        solve(self, lp, scratch)
    }

    /// By steepest edge, among the few variables that are farthest from their bounds. Their weights
    /// are computed when wanted, since most solves are over before updates would pay. It leaves the
    /// variable's `multipliers`.
    #[inline(always)]
    fn leaving(&mut self, lp: &Bordered, scratch: &mut Scratch) -> Option<usize> {
        let (first, mut violated) = (lp.first_dense(), std::mem::take(&mut scratch.violated));
        violated.clear();
        let mut consider = |var: usize, value: f64| {
            let violation = larger(lp.lower[var] - value, value - lp.upper[var]);
            if violation > PRIMAL * (1.0 + value.abs()) {
                violated.push((violation, var));
            }
        };
        for &var in &self.basic {
            consider(var as usize, self.values[var as usize]);
        }
        for var in lp.cost.len()..first {
            consider(var, if self.slots[var] == NONE { self.values[var] } else { self.rests[var] });
        }
        let mut worst = (0.0, 0);
        for (var, row) in (first..).zip(lp.border.chunks_exact(lp.width)) {
            if self.slots[var] == NONE {
                self.values[var] = dense::dot(row, &self.values);
                let violation = lp.lower[var] - self.values[var];
                worst = if violation > worst.0 { (violation, var) } else { worst };
            }
        }
        if worst.0 > 0.0 {
            consider(worst.1, self.values[worst.1]);
        }
        scratch.work += 2 * (self.values.len() - lp.cost.len()) + lp.border.len() / 6;
        let priced = 1 + self.basic.len() / ROWS_PER_PRICED;
        if violated.len() > priced {
            violated.select_nth_unstable_by(priced, |a, b| b.0.total_cmp(&a.0));
            violated.truncate(priced);
        }
        let (mut best, mut found) = (-1.0, None);
        for &(violation, var) in &violated {
            self.compute_multipliers(lp, var, scratch);
            let own = if var < lp.cost.len() { TINY } else { 1.0 };
            let score = violation * violation / (own + dense::dot(&scratch.spare, &scratch.spare));
            if score > best || found.is_none() {
                (best, found) = (score, Some(var));
                std::mem::swap(&mut scratch.multipliers, &mut scratch.spare);
            }
        }
        scratch.violated = violated;
        found
    }

    /// How a basic variable moves with each active row, into `spare`.
    #[inline(always)]
    fn compute_multipliers(&self, lp: &Bordered, var: usize, scratch: &mut Scratch) {
        let Scratch { spare, vector, kernel: entries, .. } = scratch;
        let size = self.basic.len();
        entries.clear();
        if var < lp.cost.len() {
            entries.push((0, self.slots[var], 1.0));
        } else {
            for_entries(lp, var, |column, entry| {
                entries.extend((self.slots[column] != NONE).then_some((
                    0,
                    self.slots[column],
                    entry,
                )));
            });
        }
        spare.clear();
        spare.resize(size, 0.0);
        if 6 * entries.len() < size + 12 {
            for &(_, s, entry) in entries.iter() {
                self.inverse.add_across(s as usize, entry, spare);
            }
        } else {
            self.inverse.blank(vector);
            entries.iter().for_each(|&(_, s, entry)| vector.as_flattened_mut()[s as usize] = entry);
            for (r, multiplier) in spare.iter_mut().enumerate() {
                *multiplier = dot(self.inverse.vector(r), vector);
            }
        }
        scratch.work += 10 + size * entries.len().min(2 + size / 6) / 2;
    }

    /// How the leaving variable moves with each of the others.
    #[inline(always)]
    fn compute_row(&self, lp: &Bordered, leaving: usize, scratch: &mut Scratch) {
        let Scratch { multipliers, row, .. } = scratch;
        row.clear();
        row.resize(self.values.len(), 0.0);
        if leaving >= lp.cost.len() {
            Self::add_row(lp, leaving, 1.0, row);
            row[leaving] = -1.0;
        }
        for (multiplier, &var) in multipliers.iter_mut().zip(&self.active) {
            if multiplier.abs() > TINY {
                row[var as usize] = *multiplier;
                Self::add_row(lp, var as usize, -*multiplier, row);
            } else {
                *multiplier = 0.0;
            }
        }
    }

    /// False, with the basis as it was, if the inverse has become too inexact.
    #[inline(always)]
    fn exchange(
        &mut self,
        lp: &Bordered,
        (leaving, entering): (usize, usize),
        scratch: &mut Scratch,
    ) -> bool {
        let Scratch { multipliers, row, vector, .. } = scratch;
        let (n, pivot, size) = (lp.cost.len(), row[entering], self.basic.len());
        // How the basic columns move with the entering variable.
        self.inverse.blank(vector);
        if entering >= n {
            add(vector, 1.0, self.inverse.vector(self.slots[entering] as usize));
        } else {
            let columns = &lp.shape.columns;
            let entries = columns.major(entering).iter().zip(&lp.by_column[columns.span(entering)]);
            for (r, entry) in entries.map(|(&i, entry)| (self.slots[n + i as usize], entry)) {
                if r != NONE {
                    add(vector, -entry, self.inverse.vector(r as usize));
                }
            }
            let slots = &self.slots[lp.first_dense()..];
            let border = if entering < lp.width { &lp.border[..] } else { &[] };
            for (own, &r) in border.chunks_exact(lp.width).zip(slots).filter(|(_, r)| **r != NONE) {
                add(vector, -own[entering], self.inverse.vector(r as usize));
            }
        }
        let (s, r) = (self.slots[leaving], self.slots[entering]);
        if leaving < n {
            let own = &mut vector.as_flattened_mut()[s as usize];
            if (*own - pivot).abs() > PIVOT_MISMATCH * pivot.abs() {
                return false;
            }
            *own = pivot + if entering < n { 1.0 } else { 0.0 };
        } else if entering < n {
            self.inverse.grow();
            vector.as_flattened_mut()[size] = 1.0;
        }
        scratch.work += self.inverse.update(multipliers, -1.0 / pivot, vector) / 2;
        match (leaving < n, entering < n) {
            (true, true) => (self.basic[s as usize], self.slots[entering]) = (entering as u32, s),
            (true, false) => {
                self.inverse.remove(r as usize, s as usize);
                for (list, slot) in [(&mut self.basic, s), (&mut self.active, r)] {
                    self.slots[list[size - 1] as usize] = slot;
                    list.swap_remove(slot as usize);
                }
            }
            (false, true) => {
                self.inverse.set(size, 1.0 / pivot, vector);
                self.basic.push(entering as u32);
                self.active.push(leaving as u32);
                (self.slots[entering], self.slots[leaving]) = (size as u32, size as u32);
            }
            (false, false) => {
                self.inverse.set(r as usize, 1.0 / pivot, vector);
                (self.active[r as usize], self.slots[leaving]) = (leaving as u32, r);
            }
        }
        if leaving < n {
            self.slots[leaving] = NONE;
        }
        if entering >= n {
            self.slots[entering] = NONE;
        }
        self.moves[entering] = 0;
        true
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn solve(own: &mut Dense, lp: &Bordered, scratch: &mut Scratch) -> bool {
    let mut is_suspect = false;
    for _ in 0..MAX_PIVOTS.0 + MAX_PIVOTS.1 * own.values.len() {
        if own.needs_inverse || own.updates > MAX_UPDATES.0 + MAX_UPDATES.1 * own.basic.len() {
            own.reinvert(lp, scratch);
        }
        if own.needs_prices {
            own.reprice(lp, scratch);
        }
        own.restore(lp, scratch);
        let Some(leaving) = own.leaving(lp, scratch) else {
            return true;
        };
        let value = own.values[leaving];
        let bound = if value < lp.lower[leaving] { lp.lower[leaving] } else { lp.upper[leaving] };
        own.compute_row(lp, leaving, scratch);
        let chosen = own.ratio_test(lp, bound - value, scratch);
        match chosen.filter(|&(entering, _)| own.exchange(lp, (leaving, entering), scratch)) {
            Some((entering, step)) if own.basic.len() <= MAX_KERNEL => {
                dense::add(&mut own.reduced, -step, &scratch.row);
                own.reduced[entering] = 0.0;
                own.rest_at(lp, leaving, bound);
                (own.updates, scratch.pivots) = (own.updates + 1, scratch.pivots + 1);
                scratch.work += 50 + own.values.len() + lp.entries.len() / 2;
            }
            None if !is_suspect && own.updates > 0 => {
                (own.needs_inverse, is_suspect) = (true, true)
            }
            _ => break,
        }
    }
    own.needs_prices = true;
    false
}
