//! The dual simplex method for small programs that are solved millions of times, a few pivots each.
//!
//! It keeps an explicit inverse of the active rows in the basic columns, so a row that does not bind
//! costs only its value, and rows come and go without any update. It gives up on whatever is not
//! plain, such as an infeasible program or a small pivot. The sparse method then takes over.

mod check;
mod inverse;
mod parameters;
mod pivot;
mod ratio;

pub use parameters::MAX_KERNEL;

use self::inverse::{Inverse, Lanes, TINY, add, dot};
use self::parameters::*;
use super::bordered::Bordered;
use super::program::{Basis, VarStatus};
use crate::linalg::dense;

const NONE: u32 = u32::MAX;
/// The ways in which a variable that is not basic may move.
const UP: u8 = 1;
const DOWN: u8 = 2;

/// A basis that is dual feasible. Its owner tells it of each change to the program.
#[derive(Default)]
pub struct Dense {
    /// By variable. A row's value is its activity, and its reduced cost its price.
    pub values: Vec<f64>,
    pub reduced: Vec<f64>,
    /// Where a variable that is not basic rests.
    rests: Vec<f64>,
    moves: Vec<u8>,
    /// The place of a basic column, or of an active row, in these lists and in the inverse.
    slots: Vec<u32>,
    basic: Vec<u32>,
    active: Vec<u32>,
    inverse: Inverse,
    updates: usize,
    /// Whether the kernel's entries, or the costs, have changed.
    needs_inverse: bool,
    needs_prices: bool,
    /// Whether a variable has been sent `FAR`, which costs the values some digits.
    has_strayed: bool,
}

crate::reusing_clone!(
    Dense: values, reduced, rests, moves, slots, basic, active, inverse, updates, needs_inverse,
    needs_prices, has_strayed
);

/// What one thread's bases share.
#[derive(Default)]
pub struct Scratch {
    pub pivots: u64,
    /// Roughly in nanoseconds.
    pub work: usize,
    vector: Vec<Lanes>,
    /// The leaving variable's slopes in the active rows, and in all variables.
    multipliers: Vec<f64>,
    row: Vec<f64>,
    spare: Vec<f64>,
    violated: Vec<(f64, usize)>,
    candidates: ratio::Candidates,
    kernel: Vec<(u32, u32, f64)>,
}

impl Dense {
    /// At the basis of the rows.
    pub fn reset(&mut self, lp: &Bordered) {
        let vars = lp.lower.len();
        for numbers in [&mut self.values, &mut self.reduced, &mut self.rests] {
            numbers.clear();
            numbers.resize(vars, 0.0);
        }
        (self.moves, self.slots) = (vec![0; vars], vec![NONE; vars]);
        self.basic.clear();
        self.active.clear();
        self.inverse.clear();
        (self.updates, self.needs_inverse, self.needs_prices) = (0, false, true);
    }

    pub fn bytes(&self) -> usize {
        self.inverse.bytes() + 32 * self.values.capacity()
    }

    pub fn is_too_large(&self) -> bool {
        self.basic.len() > MAX_KERNEL
    }

    /// Whether the variable is outside the basis.
    #[inline(always)]
    pub fn is_resting(&self, lp: &Bordered, var: usize) -> bool {
        (self.slots[var] == NONE) == (var < lp.cost.len())
    }

    /// For the sparse method to start from.
    pub fn basis(&self, lp: &Bordered) -> Basis {
        let status = |var: usize| match self.is_resting(lp, var) {
            false => VarStatus::Basic,
            true if self.moves[var] == DOWN => VarStatus::Upper,
            true => VarStatus::Lower,
        };
        Basis::of((0..self.values.len()).map(status).collect())
    }

    #[inline(always)]
    pub fn bounds_changed(&mut self, lp: &Bordered, var: usize) {
        if self.is_resting(lp, var) {
            self.rest(lp, var);
        }
    }

    pub fn costs_changed(&mut self) {
        self.needs_prices = true;
    }

    pub fn entry_changed(&mut self, lp: &Bordered, (row, column, change): (usize, usize, f64)) {
        let var = lp.cost.len() + row;
        self.values[var] += change * self.values[column];
        if self.slots[var] != NONE && change != 0.0 {
            self.needs_inverse |= self.slots[column] != NONE;
            self.reduced[column] -= change * self.reduced[var];
            self.bounds_changed(lp, column);
        }
    }

    /// After the cost, the entries and the bounds of a column changed, which rested at 0.
    pub fn column_changed(&mut self, lp: &Bordered, column: usize) {
        let prices = &self.reduced[lp.cost.len()..];
        self.reduced[column] =
            lp.cost[column] - lp.shape.columns.dot(column, &lp.by_column, prices);
        self.bounds_changed(lp, column);
    }

    /// After [`Bordered::retain`]. The rows that were dropped must not have been resting.
    pub fn retain(&mut self, lp: &Bordered, keep: &[bool]) {
        let first = lp.first_dense();
        let kept = (first..).zip(keep).filter(|(_, keep)| **keep);
        for (new, (old, _)) in (first..).zip(kept) {
            (self.reduced[new], self.rests[new]) = (self.reduced[old], self.rests[old]);
            (self.moves[new], self.slots[new]) = (self.moves[old], self.slots[old]);
            if self.slots[new] != NONE {
                self.active[self.slots[new] as usize] = new as u32;
            }
        }
        self.border_changed(lp);
    }

    /// After [`Bordered::push`].
    pub fn border_changed(&mut self, lp: &Bordered) {
        let vars = lp.lower.len();
        for numbers in [&mut self.values, &mut self.reduced, &mut self.rests] {
            numbers.resize(vars, 0.0);
        }
        self.moves.resize(vars, 0);
        self.slots.resize(vars, NONE);
    }

    /// Computes the rows' values afresh, since updates let rounding errors add up.
    pub fn refresh(&mut self, lp: &Bordered) {
        let (columns, rows) = self.values.split_at_mut(lp.cost.len());
        for (row, value) in rows[..lp.shape.rows.majors()].iter_mut().enumerate() {
            *value = lp.shape.rows.dot(row, &lp.entries, columns);
        }
    }

    /// Puts a variable that is not basic where its reduced cost sends it.
    #[inline(always)]
    fn rest(&mut self, lp: &Bordered, var: usize) {
        let (lower, upper, reduced) = (lp.lower[var], lp.upper[var], self.reduced[var]);
        let is_pressed = reduced.abs() > 10.0 * DUAL;
        let is_high = if is_pressed { reduced < 0.0 } else { self.moves[var] == DOWN };
        let bound = if is_high { upper } else { lower };
        let near = dense::smaller(dense::larger(0.0, lower), upper);
        if (bound - near).abs() <= FAR {
            self.rest_at(lp, var, bound);
        } else if is_pressed {
            self.rest_at(lp, var, near - FAR.copysign(reduced));
            (self.moves[var], self.has_strayed) = (if is_high { DOWN } else { UP }, true);
        } else {
            let other = if is_high { lower } else { upper };
            self.rest_at(lp, var, if (other - near).abs() <= FAR { other } else { near });
        }
    }

    #[inline(always)]
    fn rest_at(&mut self, lp: &Bordered, var: usize, value: f64) {
        self.rests[var] = value;
        self.moves[var] =
            (u8::from(value < lp.upper[var]) * UP) | (u8::from(value > lp.lower[var]) * DOWN);
        if var < lp.cost.len() && value != self.values[var] {
            self.shift(lp, var, value - self.values[var]);
            self.values[var] = value;
        }
    }

    /// Moves a column, and the sparse rows with it.
    #[inline(always)]
    fn shift(&mut self, lp: &Bordered, column: usize, step: f64) {
        self.values[column] += step;
        lp.shape.columns.add_to(column, &lp.by_column, step, &mut self.values[lp.cost.len()..]);
    }

    /// Moves the basic columns so that the active rows are where they rest.
    #[inline(always)]
    fn restore(&mut self, lp: &Bordered, scratch: &mut Scratch) {
        let (first, step) = (lp.first_dense(), &mut scratch.vector);
        self.inverse.blank(step);
        for (r, &var) in self.active.iter().enumerate() {
            let (var, rest) = (var as usize, self.rests[var as usize]);
            if var >= first {
                self.values[var] = dense::dot(lp.dense_row(var), &self.values);
            }
            let residual = rest - self.values[var];
            if residual.abs() > TINY * (1.0 + rest.abs()) {
                add(step, residual, self.inverse.vector(r));
                scratch.work += step.len() / 2;
            }
        }
        for (s, &step) in step.as_flattened()[..self.basic.len()].iter().enumerate() {
            if step != 0.0 {
                self.shift(lp, self.basic[s] as usize, step);
            }
        }
        scratch.work += 20 + 8 * self.basic.len();
    }

    /// Adds a multiple of a row to a vector by columns.
    #[inline(always)]
    fn add_row(lp: &Bordered, var: usize, factor: f64, to: &mut [f64]) {
        if var < lp.first_dense() {
            lp.shape.rows.add_to(var - lp.cost.len(), &lp.entries, factor, to);
        } else {
            dense::add(&mut to[..lp.width], factor, lp.dense_row(var));
        }
    }

    /// The columns' reduced costs, from the rows' prices.
    #[inline(always)]
    fn reduce_costs(&mut self, lp: &Bordered) {
        self.reduced[..lp.cost.len()].copy_from_slice(&lp.cost);
        for var in self.active.iter().map(|&var| var as usize) {
            if self.reduced[var] != 0.0 {
                Self::add_row(lp, var, -self.reduced[var], &mut self.reduced);
            }
        }
    }

    fn reprice(&mut self, lp: &Bordered, scratch: &mut Scratch) {
        self.inverse.blank(&mut scratch.vector);
        for (cost, &column) in scratch.vector.as_flattened_mut().iter_mut().zip(&self.basic) {
            *cost = lp.cost[column as usize];
        }
        for (r, &var) in self.active.iter().enumerate() {
            self.reduced[var as usize] = dot(self.inverse.vector(r), &scratch.vector);
        }
        self.reduce_costs(lp);
        (0..self.values.len()).for_each(|var| self.bounds_changed(lp, var));
        scratch.work += self.basic.len().pow(2) / 8 + lp.entries.len() + 3 * self.values.len();
        self.needs_prices = false;
    }

    /// A singular kernel gives way to the basis of the rows.
    fn reinvert(&mut self, lp: &Bordered, scratch: &mut Scratch) {
        scratch.kernel.clear();
        for (r, &var) in (0..).zip(&self.active) {
            for_entries(lp, var as usize, |column, entry| {
                if self.slots[column] != NONE {
                    scratch.kernel.push((r, self.slots[column], entry));
                }
            });
        }
        if !self.inverse.invert(&scratch.kernel, MIN_PIVOT) {
            self.reset(lp);
        }
        scratch.work += self.basic.len().pow(2) * (2 + self.basic.len() / 32);
        (self.updates, self.needs_inverse, self.needs_prices) = (0, false, true);
        self.refresh(lp);
    }
}

#[inline(always)]
fn for_entries(lp: &Bordered, var: usize, mut visit: impl FnMut(usize, f64)) {
    if var < lp.first_dense() {
        let (rows, row) = (&lp.shape.rows, var - lp.cost.len());
        let entries = rows.major(row).iter().zip(&lp.entries[rows.span(row)]);
        entries.for_each(|(&column, &entry)| visit(column as usize, entry));
    } else {
        lp.dense_row(var).iter().enumerate().for_each(|(column, &entry)| visit(column, entry));
    }
}
