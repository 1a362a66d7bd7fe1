//! The LU factors of a simplex basis, with Forrest-Tomlin updates and solves that cost only as much
//! as their results have nonzeros.
//!
//! Rows and columns are both known by the *slot* of their pivot, which makes the factors plainly
//! triangular. An update retires one slot and appends a new one, and a new row only appends
//! one.

mod elimination;
mod vectors;

use std::mem::{swap, take};

use self::elimination::{Elimination, NONE};
use self::vectors::{Entry, Vectors};
use super::{Bits, Scattered};

/// Smaller entries of a solution count as zero.
const TINY: f64 = 1e-14;

#[derive(Default)]
pub struct Lu {
    elimination: Elimination,
    /// The rows that were factorised, which have the first slots.
    height: usize,
    /// The row of each slot that has one, and the reverse.
    rows: Vec<u32>,
    slots: Vec<u32>,
    lower_columns: Vectors,
    lower_rows: Vectors,
    filled_columns: Bits,
    filled_rows: Bits,
    /// Entries in retired slots stay, and do no harm since their pivots' reciprocals are zero.
    upper_columns: Vectors,
    upper_rows: Vectors,
    reciprocals: Vec<f64>,
    every: Bits,
    /// The entries that updates add to the upper rows: each slot's latest, and each one's earlier.
    latest: Vec<u32>,
    added: Vec<(u32, Entry)>,
    /// For each update, the retired slot and the multiples of the other rows that cleared its row.
    /// A new row counts as an update that retires its own slot.
    retired: Vec<u32>,
    etas: Vectors,
    /// The halfway results of the solves that the next update needs.
    spike: Vec<Entry>,
    eta: Vec<Entry>,
    /// In arithmetic operations: all that was done, and what the updates have added to the solves.
    pub work: usize,
    pub overhead: usize,
}

impl Lu {
    /// Factorises the matrix with these columns, leaving room for so many slots.
    ///
    /// `order` becomes the index of the column in each slot. Where the columns fall short of full
    /// rank, it has the number of columns plus a row, which stands for minus that unit target.
    pub fn factorise<C: Iterator<Item = (u32, f64)>>(
        &mut self,
        columns: impl Iterator<Item = C>,
        height: usize,
        room: usize,
        order: &mut Vec<usize>,
    ) {
        let own = &mut self.elimination;
        own.columns.clear();
        for column in columns {
            own.columns.entries.extend(column.filter(|entry| entry.1 != 0.0));
            own.columns.end_vector();
        }
        own.run(height);
        let width = own.of_column.len();
        if own.pivots.len() < width {
            own.upper
                .entries
                .iter_mut()
                .filter(|e| own.of_column[e.0 as usize] == NONE)
                .for_each(|e| e.1 = 0.0);
            own.of_column.iter_mut().filter(|slot| **slot == NONE).for_each(|slot| *slot = 0);
        }
        for row in 0..if own.pivots.len() < height { height } else { 0 } {
            if own.of_row[row] == NONE {
                own.of_row[row] = own.pivots.len() as u32;
                own.pivots.push((row as u32, (width + row) as u32, -1.0));
                own.lower.end_vector();
                own.upper.end_vector();
            }
        }
        own.lower.entries.iter_mut().for_each(|entry| entry.0 = own.of_row[entry.0 as usize]);
        own.upper.entries.iter_mut().for_each(|entry| entry.0 = own.of_column[entry.0 as usize]);
        order.clear();
        order.extend(own.pivots.iter().map(|pivot| pivot.1 as usize));
        self.height = height;
        self.rows.clear();
        self.rows.extend(own.pivots.iter().map(|pivot| pivot.0));
        self.reciprocals.clear();
        self.reciprocals.extend(own.pivots.iter().map(|pivot| 1.0 / pivot.2));
        swap(&mut self.slots, &mut own.of_row);
        swap(&mut self.lower_columns, &mut own.lower);
        swap(&mut self.upper_rows, &mut own.upper);
        self.lower_rows.transpose(&self.lower_columns, height);
        self.upper_columns.transpose(&self.upper_rows, height);
        self.lower_columns.mark_filled(&mut self.filled_columns);
        self.lower_rows.mark_filled(&mut self.filled_rows);
        self.every.reset(room);
        (0..height).for_each(|slot| self.every.insert(slot));
        self.latest.clear();
        self.latest.resize(room, NONE);
        self.added.clear();
        self.retired.clear();
        self.etas.clear();
        (self.work, self.overhead) = (self.work + own.work, 0);
    }

    pub fn updates(&self) -> usize {
        self.retired.len()
    }

    /// What the latest factorisation took.
    pub fn factor_work(&self) -> usize {
        self.elimination.work
    }

    /// Roughly, of its memory, with the elimination's.
    pub fn bytes(&self) -> usize {
        let Self { lower_columns, upper_columns, etas, .. } = self;
        let factors = [lower_columns, upper_columns, etas].map(|own| own.entries.capacity());
        64 * factors.iter().sum::<usize>() + 200 * self.reciprocals.len()
    }

    /// Where a right-hand side has this row, and a transposed solve's result.
    #[inline(always)]
    pub fn slot(&self, row: usize) -> usize {
        self.slots[row] as usize
    }

    #[inline(always)]
    pub fn row(&self, slot: usize) -> usize {
        self.rows[slot] as usize
    }

    /// Returns the work that any solve takes.
    fn begin(&self, target: &mut Scattered) -> usize {
        assert!(target.values.len() >= self.reciprocals.len());
        target.patience = 1 + self.height / 2;
        3 * self.every.0.len() + self.updates()
    }

    /// Solves in place, and finishes the target. `enters` says that it is the next update's column.
    pub fn solve(&mut self, target: &mut Scattered, enters: bool) {
        let mut work = self.begin(target);
        target.sweep::<true>(
            &self.filled_columns,
            #[inline(always)]
            |target, k| {
                work += eliminate(target, target.values[k], self.lower_columns.vector(k));
            },
        );
        for (update, &retired) in self.retired.iter().enumerate() {
            let terms =
                self.etas.vector(update).iter().map(|&(k, m)| m * target.values[k as usize]);
            let value = terms.sum::<f64>() + take(&mut target.values[retired as usize]);
            if value != 0.0 {
                target.add(self.height + update, value);
            }
        }
        if enters {
            self.spike.clear();
            target.sweep::<true>(
                &self.every,
                #[inline(always)]
                |target, k| {
                    if target.values[k].abs() > TINY {
                        self.spike.push((k as u32, target.values[k]));
                    }
                },
            );
        }
        target.sweep::<false>(
            &self.every,
            #[inline(always)]
            |target, k| {
                if let Some(value) = divide(&mut target.values[k], self.reciprocals[k]) {
                    target.support.push(k as u32);
                    work += eliminate(target, value, self.upper_columns.vector(k));
                }
            },
        );
        target.marks.0.fill(0);
        let overhead = self.etas.entries.len() + 3 * self.updates();
        self.overhead += overhead + self.added.len().min(work) / 2;
        self.work += work + overhead;
    }

    /// As [`solve`](Self::solve), with the transposed matrix. `leaves` says that the target is the
    /// unit target of the slot that the next update retires.
    pub fn solve_transposed(&mut self, target: &mut Scattered, leaves: bool) {
        let (mut work, height) = (self.solve_upper_transposed(target, leaves), self.height);
        for (update, &retired) in self.retired.iter().enumerate().rev() {
            let value = take(&mut target.values[height + update]);
            if value != 0.0 {
                target.add(retired as usize, value);
                work += eliminate(target, -value, self.etas.vector(update));
            }
        }
        target.sweep::<false>(
            &self.filled_rows,
            #[inline(always)]
            |target, k| {
                work += eliminate(target, target.values[k], self.lower_rows.vector(k));
            },
        );
        target.finish(|_, value| value.abs() > TINY);
        self.work += work;
    }

    /// The first half of a transposed solve, and its work. `keeps` saves the result as `eta`.
    #[inline(always)]
    fn solve_upper_transposed(&mut self, target: &mut Scattered, keeps: bool) -> usize {
        let (mut work, height) = (self.begin(target), self.height);
        if keeps {
            self.eta.clear();
        }
        target.sweep::<true>(
            &self.every,
            #[inline(always)]
            |target, k| {
                if let Some(value) = divide(&mut target.values[k], self.reciprocals[k]) {
                    if keeps {
                        self.eta.push((k as u32, value));
                    }
                    if k < height {
                        work += eliminate(target, value, self.upper_rows.vector(k));
                    }
                    let mut next = self.latest[k];
                    while let Some(&(earlier, (slot, entry))) = self.added.get(next as usize) {
                        target.add(slot as usize, -value * entry);
                        (next, work) = (earlier, work + 2);
                    }
                }
            },
        );
        work
    }

    /// Replaces the column in a slot by the one that was solved for, whose solution has `pivot`
    /// there. Returns its new slot.
    pub fn update(&mut self, slot: usize, pivot: f64) -> usize {
        let (new, reciprocal) = (self.reciprocals.len(), take(&mut self.reciprocals[slot]));
        let others = |entry: &&Entry| entry.0 as usize != slot;
        self.etas.entries.extend(self.eta.iter().filter(others).map(|&(k, w)| (k, w / reciprocal)));
        self.etas.end_vector();
        self.retired.push(slot as u32);
        self.every.insert(new);
        for &(k, value) in self.spike.iter().filter(others) {
            self.upper_columns.entries.push((k, value));
            self.added.push((self.latest[k as usize], (new as u32, value)));
            self.latest[k as usize] = self.added.len() as u32 - 1;
        }
        self.upper_columns.end_vector();
        self.reciprocals.push(reciprocal / pivot);
        self.work += 3 * self.spike.len() + self.eta.len();
        new
    }

    /// Adds a last row, and a column with the single entry -1 in that row. `row` has its entries
    /// in the other columns by slot, and is left empty. Returns the slot of both, for which `room`
    /// must allow.
    pub fn add_row(&mut self, row: &mut Scattered, room: usize) -> usize {
        let new = self.reciprocals.len();
        self.every.0.resize(room.div_ceil(64), 0);
        self.latest.resize(room, NONE);
        self.work += self.solve_upper_transposed(row, true) + self.eta.len();
        row.finish(|_, _| false);
        self.etas.entries.extend(self.eta.iter().map(|&(k, multiple)| (k, -multiple)));
        self.etas.end_vector();
        self.retired.push(new as u32);
        self.every.insert(new);
        self.upper_columns.end_vector();
        self.reciprocals.push(-1.0);
        self.rows.resize(new, NONE);
        self.rows.push(self.slots.len() as u32);
        self.slots.push(new as u32);
        new
    }
}

/// Divides an entry by its pivot. A tiny quotient is stored as zero and not returned.
#[inline(always)]
fn divide(entry: &mut f64, reciprocal: f64) -> Option<f64> {
    let value = *entry * reciprocal;
    let is_kept = value.abs() > TINY;
    *entry = if is_kept { value } else { 0.0 };
    is_kept.then_some(value)
}

/// Subtracts a multiple of a vector, and returns the work.
#[inline(always)]
fn eliminate(target: &mut Scattered, multiple: f64, vector: &[Entry]) -> usize {
    if multiple.abs() <= TINY {
        return 2;
    }
    // SAFETY: the factors hold only slots, and `begin` has checked that the target has them all.
    unsafe { target.subtract(multiple, vector) };
    8 + vector.len()
}
