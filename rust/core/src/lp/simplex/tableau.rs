//! A basis with its values and reduced costs, and the operations that both methods share.

use super::parameters::*;
use super::piecewise::Piecewise;
use crate::linalg::dense::larger;
use crate::linalg::{Bits, Lu, Scattered};
use crate::lp::{Basis, Program, VarStatus};
use crate::model::tolerances::{NOISE, ROUNDED_SLOPE};

pub(super) const NONE: u32 = u32::MAX;
/// The ways in which a variable that is not basic may move, and whether it has a proximal term.
pub(super) const UP: u8 = 1;
pub(super) const DOWN: u8 = 2;
pub(super) const PIECEWISE: u8 = 4;

/// The basic variable in one slot of the factors.
#[derive(Clone, Copy)]
pub(super) struct Basic {
    pub value: f64,
    /// Its bounds, or the ends of its segment.
    pub lower: f64,
    pub upper: f64,
    /// The squared length of its row of the inverse, as far as that is known.
    pub weight: f64,
    pub var: u32,
}

impl Basic {
    #[inline(always)]
    pub fn violation(&self) -> f64 {
        larger(self.lower - self.value, self.value - self.upper)
    }
}

#[derive(Default)]
pub(super) struct Tableau {
    pub lu: Lu,
    /// The matrix's entries by columns.
    pub entries: Vec<f64>,
    /// By slot.
    pub basics: Vec<Basic>,
    pub infeasible: Bits,
    /// By variable. A basic variable's value is in its slot, and its `moves` are none.
    pub slots: Vec<u32>,
    pub values: Vec<f64>,
    pub moves: Vec<u8>,
    pub reduced: Vec<f64>,
    /// With the proximal terms' slopes, and with any shifts.
    pub cost: Vec<f64>,
    pub is_shifted: bool,
    pub terms: Vec<Piecewise>,
    /// By column, its place among the proximal terms.
    pub term_of: Vec<u32>,
    /// A column of the tableau by slot, a row of the inverse by slot, and of the tableau by
    /// variable.
    pub column: Scattered,
    pub inverse_row: Scattered,
    pub row: Scattered,
    pub spare: Scattered,
    pub primal_tolerance: f64,
    pub dual_tolerance: f64,
    /// Whether the tolerances are to be as small as rounding allows.
    pub is_strict: bool,
    pub work: usize,
    /// The pivots of this call that took a variable off a segment.
    pub segment_pivots: usize,
    room: usize,
    order: Vec<usize>,
    previous: Vec<(u32, f64)>,
}

impl Tableau {
    pub fn load(&mut self, program: &Program, basis: &Basis) {
        let (n, vars) = (program.cost.len(), program.lower.len());
        self.room = vars - n + MAX_UPDATES.0 + (vars - n) / MAX_UPDATES.1;
        self.take_matrix(program);
        self.segment_pivots = 0;
        self.terms.clear();
        self.term_of.clear();
        self.term_of.resize(if program.proximal.is_empty() { 0 } else { n }, NONE);
        for &prox in program.proximal {
            let (lower, upper) = (program.lower[prox.column], program.upper[prox.column]);
            self.term_of[prox.column] = self.terms.len() as u32;
            self.terms.push(Piecewise { prox, lower, upper, point: 0 });
        }
        self.slots.resize(vars, NONE);
        self.moves.resize(vars, 0);
        self.reduced.resize(vars, 0.0);
        self.values.clear();
        self.values.resize(vars, 0.0);
        basis.between.iter().for_each(|&(var, value)| self.values[var as usize] = value);
        self.basics.clear();
        let mut weights = basis.weights.iter();
        for var in 0..vars {
            let (lower, upper) = (program.lower[var], program.upper[var]);
            let unknown = if var < n { VarStatus::Lower } else { VarStatus::Basic };
            let value = match basis.statuses.get(var).copied().unwrap_or(unknown) {
                VarStatus::Basic => {
                    let weight = weights.next().map_or(1.0, |&weight| weight.into());
                    // A fixed column would only tie together rows that are independent without it.
                    if var >= n || lower < upper {
                        self.basics.push(Basic {
                            value: 0.0,
                            lower,
                            upper,
                            weight,
                            var: var as u32,
                        });
                    }
                    self.values[var]
                }
                VarStatus::Lower if lower.is_finite() => lower,
                VarStatus::Lower | VarStatus::Upper if upper.is_finite() => upper,
                _ => self.values[var],
            };
            self.slots[var] = NONE;
            self.rest_within(program, var, value);
        }
        self.work += 8 * vars + self.entries.len();
        self.factorise(program);
    }

    /// Copies the entries by columns, and sizes the vectors for them and for the `room`.
    fn take_matrix(&mut self, program: &Program) {
        self.entries.clear();
        self.entries.extend(program.columns.places.iter().map(|&k| program.entries[k as usize]));
        self.entries.resize(program.columns.pattern.count(), -1.0);
        for vector in [&mut self.column, &mut self.inverse_row, &mut self.spare] {
            vector.reset(self.room);
        }
        self.row.reset(program.lower.len());
    }

    /// Makes the program's further rows basic, and extends the factors by them.
    pub fn add_rows(&mut self, program: &Program) {
        let (n, known, vars) = (program.cost.len(), self.values.len(), program.lower.len());
        self.room += vars - known;
        self.take_matrix(program);
        self.slots.resize(vars, NONE);
        self.moves.resize(vars, 0);
        self.reduced.resize(vars, 0.0);
        self.values.resize(vars, 0.0);
        for var in known..vars {
            for place in program.rows.span(var - n) {
                let slot = self.slots[program.rows.index(place)];
                if slot != NONE {
                    self.spare.add(slot as usize, program.entries[place]);
                }
            }
            let slot = self.lu.add_row(&mut self.spare, self.room);
            self.basics.push(Basic { value: 0.0, lower: 0.0, upper: 0.0, weight: 1.0, var: NONE });
            self.seat(program, slot, var);
        }
        self.work += self.entries.len();
    }

    pub fn is_at(&self, basis: &Basis) -> bool {
        let agrees = |((status, &slot), &moves): ((&VarStatus, &u32), &u8)| match status {
            VarStatus::Basic => slot != NONE,
            VarStatus::Lower => slot == NONE && moves & DOWN == 0,
            VarStatus::Upper => slot == NONE && moves & UP == 0,
            VarStatus::Between => slot == NONE,
        };
        basis.statuses.len() == self.slots.len()
            && basis.statuses.iter().zip(&self.slots).zip(&self.moves).all(agrees)
    }

    /// Keeps the basis under other bounds. A variable that was fixed goes where its price sends it.
    pub fn move_bounds(&mut self, program: &Program) {
        for var in 0..self.values.len() {
            if self.slots[var] != NONE {
                self.seat(program, self.slots[var] as usize, var);
                continue;
            }
            let (moves, value) = (self.moves[var], self.values[var]);
            let is_low = moves == UP || moves == 0 && self.reduced[var] >= 0.0;
            let bound = if is_low { program.lower[var] } else { program.upper[var] };
            let stays = moves == UP | DOWN || bound.is_infinite();
            self.rest_within(program, var, if stays { value } else { bound });
        }
        self.work += 3 * self.values.len();
    }

    pub fn store(&self, program: &Program, basis: &mut Basis) {
        basis.statuses.clear();
        basis.between.clear();
        basis.weights.clear();
        for (var, &value) in self.values.iter().enumerate() {
            basis.statuses.push(match self.basics.get(self.slots[var] as usize) {
                Some(basic) => {
                    basis.weights.push(basic.weight as f32);
                    VarStatus::Basic
                }
                None if value <= program.lower[var] => VarStatus::Lower,
                None if value >= program.upper[var] => VarStatus::Upper,
                None => {
                    basis.between.extend((value != 0.0).then_some((var as u32, value)));
                    VarStatus::Between
                }
            });
        }
    }

    /// Factorises afresh. Variables that make the basis singular give way to rows.
    pub fn factorise(&mut self, program: &Program) {
        let (n, pattern) = (program.cost.len(), &program.columns.pattern);
        self.previous.clear();
        for basic in self.basics.iter().filter(|basic| basic.var != NONE) {
            self.previous.push((basic.var, basic.weight));
            self.slots[basic.var as usize] = NONE;
        }
        if self.previous.len() > CACHED_ROWS {
            self.previous.sort_unstable_by_key(|&(var, _)| var);
        }
        let columns = self.previous.iter().map(|&(var, _)| {
            let entries = &self.entries[pattern.span(var as usize)];
            pattern.major(var as usize).iter().copied().zip(entries.iter().copied())
        });
        self.lu.factorise(columns, pattern.width(), self.room, &mut self.order);
        self.basics.clear();
        let mut kept = 0;
        for slot in 0..self.order.len() {
            let index = self.order[slot];
            let row = || ((n + index - self.previous.len()) as u32, 1.0);
            let (var, weight) = self.previous.get(index).copied().unwrap_or_else(row);
            kept += usize::from(index < self.previous.len());
            self.basics.push(Basic { value: 0.0, lower: 0.0, upper: 0.0, weight, var });
            self.seat(program, slot, var as usize);
        }
        for index in 0..if kept < self.previous.len() { self.previous.len() } else { 0 } {
            let var = self.previous[index].0 as usize;
            if self.slots[var] == NONE {
                self.rest_within(program, var, self.values[var]);
            }
        }
    }

    /// Makes a variable the basic one of a slot.
    #[inline(always)]
    pub fn seat(&mut self, program: &Program, slot: usize, var: usize) {
        let bounds = match self.term(var) {
            Some(term) => (term.value(-1), term.value(1)),
            None => (program.lower[var], program.upper[var]),
        };
        let basic = &mut self.basics[slot];
        (basic.var, (basic.lower, basic.upper)) = (var as u32, bounds);
        (self.slots[var], self.moves[var]) = (slot as u32, 0);
    }

    /// As [`rest`](Self::rest), at the nearest value within the variable's bounds.
    #[inline(always)]
    pub fn rest_within(&mut self, program: &Program, var: usize, value: f64) {
        self.rest(program, var, value.max(program.lower[var]).min(program.upper[var]));
    }

    /// Gives a variable that is not basic its value.
    #[inline(always)]
    pub fn rest(&mut self, program: &Program, var: usize, value: f64) {
        self.values[var] = value;
        self.moves[var] = (u8::from(value < program.upper[var]) * UP)
            | (u8::from(value > program.lower[var]) * DOWN)
            | (u8::from(self.term(var).is_some()) * PIECEWISE);
    }

    #[inline(always)]
    pub fn term(&self, var: usize) -> Option<&Piecewise> {
        self.terms.get(*self.term_of.get(var)? as usize)
    }

    /// Moves a variable so many points along its proximal term, if it has one.
    #[inline]
    pub fn move_along(&mut self, var: usize, points: i32) {
        let index = self.term_of.get(var).copied().unwrap_or(NONE);
        if let Some(term) = self.terms.get_mut(index as usize) {
            let rise = term.slope(points) - term.slope(0);
            term.point += points;
            self.cost[var] += rise;
            self.reduced[var] += rise;
        }
    }

    pub fn remove_shifts(&mut self, program: &Program) {
        self.cost.clear();
        self.cost.extend(program.cost);
        self.cost.resize(program.lower.len(), 0.0);
        self.terms.iter().for_each(|own| self.cost[own.prox.column] += own.slope(0));
        self.is_shifted = false;
    }

    pub fn compute_values(&mut self, program: &Program) {
        self.column.clear();
        for var in 0..self.values.len() {
            if self.values[var] != 0.0 && self.slots[var] == NONE {
                Self::scatter(
                    program,
                    &self.entries,
                    &self.lu,
                    var,
                    -self.values[var],
                    &mut self.column,
                );
            }
        }
        self.lu.solve(&mut self.column, false);
        let largest = self.column.entries().fold(0.0, |most, (_, value)| larger(most, value.abs()));
        let tolerance = TOLERANCE.min(0.3 * self.feasibility(program));
        self.primal_tolerance = (tolerance * program.floors.0).max(NOISE * largest);
        self.infeasible.reset(self.room);
        for (slot, basic) in self.basics.iter_mut().enumerate().filter(|(_, b)| b.var != NONE) {
            basic.value = self.column.values[slot];
            self.infeasible.set(slot, basic.violation() > self.primal_tolerance);
        }
        self.work += 4 * self.values.len();
    }

    /// The relative error that is now allowed in a row.
    pub fn feasibility(&self, program: &Program) -> f64 {
        if self.is_strict { LOOSE_VIOLATION } else { program.feasibility }
    }

    pub fn compute_reduced_costs(&mut self, program: &Program) {
        self.inverse_row.clear();
        for (slot, basic) in self.basics.iter().enumerate() {
            if let Some(&cost) = self.cost.get(basic.var as usize).filter(|cost| **cost != 0.0) {
                self.inverse_row.add(slot, cost);
            }
        }
        self.lu.solve_transposed(&mut self.inverse_row, false);
        self.reduced.copy_from_slice(&self.cost);
        let mut largest = 0.0;
        for (slot, price) in self.inverse_row.entries() {
            let row = self.lu.row(slot);
            program.rows.add_to(row, program.entries, -price, &mut self.reduced);
            self.reduced[program.cost.len() + row] += price;
            largest = larger(largest, price.abs());
        }
        for basic in self.basics.iter().filter(|basic| basic.var != NONE) {
            self.reduced[basic.var as usize] = 0.0;
        }
        let accuracy = if self.is_strict { ROUNDED_SLOPE } else { program.accuracy };
        let tolerance = TOLERANCE.min(0.3 * accuracy);
        self.dual_tolerance = (tolerance * program.floors.1).max(NOISE * largest);
        self.work += 2 * self.values.len() + program.entries.len();
    }

    /// Adds a multiple of a variable's column to a right-hand side.
    #[inline(always)]
    pub fn scatter(
        program: &Program,
        entries: &[f64],
        lu: &Lu,
        var: usize,
        factor: f64,
        to: &mut Scattered,
    ) {
        let pattern = &program.columns.pattern;
        for (&row, entry) in pattern.major(var).iter().zip(&entries[pattern.span(var)]) {
            to.add(lu.slot(row as usize), factor * entry);
        }
    }

    /// Of the variable that is to enter.
    pub fn compute_column(&mut self, program: &Program, var: usize) {
        self.column.clear();
        Self::scatter(program, &self.entries, &self.lu, var, 1.0, &mut self.column);
        self.lu.solve(&mut self.column, true);
    }

    /// Of the slot whose variable is to leave. It has entries only for the variables that can move.
    pub fn compute_row(&mut self, program: &Program, slot: usize) {
        self.inverse_row.clear();
        self.inverse_row.add(slot, 1.0);
        self.lu.solve_transposed(&mut self.inverse_row, true);
        self.row.clear();
        for (slot, value) in self.inverse_row.entries() {
            let row = self.lu.row(slot);
            let (columns, entries) =
                (program.rows.major(row), &program.entries[program.rows.span(row)]);
            columns
                .iter()
                .zip(entries)
                .for_each(|(&j, entry)| self.row.add(j as usize, value * entry));
            self.row.add(program.cost.len() + row, -value);
            self.work += 3 * columns.len() + 10;
        }
        // The price of a row is its reduced cost, so an equation's is needed too.
        let n = program.cost.len();
        let is_needed =
            |var: usize| (self.moves[var] != 0) | (var >= n) & (self.slots[var] == NONE);
        self.row.finish(|var, value| is_needed(var) & (value != 0.0));
        self.work += self.values.len() / 64 + 6 * self.row.support.len() + 200;
    }

    /// Whether the pivot is the same in its row and its column, as far as can be hoped.
    pub fn is_consistent(&self, slot: usize, var: usize) -> bool {
        let (by_row, by_column) = (self.row.values[var], self.column.values[slot]);
        let allowed = if self.lu.updates() > 0 { PIVOT_MISMATCH } else { 0.1 };
        (by_row - by_column).abs() < allowed * by_column.abs()
    }

    pub fn least_pivot(&self) -> f64 {
        if self.lu.updates() > 0 { MIN_PIVOT.0 } else { MIN_PIVOT.1 }
    }

    /// Subtracts a multiple of the row from the reduced costs.
    pub fn move_prices(&mut self, step: f64) {
        self.row.entries().for_each(|(var, entry)| self.reduced[var] -= step * entry);
    }

    /// Subtracts a multiple of the column from the basic values.
    pub fn move_values(&mut self, step: f64) {
        for (slot, entry) in self.column.entries() {
            let basic = &mut self.basics[slot];
            basic.value -= step * entry;
            self.infeasible.set(slot, basic.violation() > self.primal_tolerance);
        }
        self.work += 5 * self.column.support.len();
    }

    /// Makes a variable basic, with this value and weight, in place of the one in a slot.
    pub fn exchange(
        &mut self,
        program: &Program,
        slot: usize,
        var: usize,
        value: f64,
        weight: f64,
    ) {
        let leaving = std::mem::replace(&mut self.basics[slot].var, NONE);
        self.slots[leaving as usize] = NONE;
        self.infeasible.set(slot, false);
        let new = self.lu.update(slot, self.column.values[slot]);
        self.basics.push(Basic { value, lower: 0.0, upper: 0.0, weight, var: NONE });
        self.seat(program, new, var);
        self.infeasible.set(new, self.basics[new].violation() > self.primal_tolerance);
        self.reduced[var] = 0.0;
    }

    pub fn is_worn(&self) -> bool {
        self.basics.len() == self.room
            || self.lu.overhead > self.lu.factor_work() + 8 * self.values.len() + 2000
    }

    /// By how much the cost would fall with a unit move of a variable that has no proximal term.
    #[inline(always)]
    pub fn gain(&self, var: usize) -> f64 {
        let (moves, reduced) = (self.moves[var], self.reduced[var]);
        let way = if reduced < 0.0 { UP } else { DOWN };
        if moves & (way | PIECEWISE) == way { reduced.abs() } else { 0.0 }
    }

    pub fn all_work(&self) -> usize {
        self.work + self.lu.work
    }

    /// The work in the unit of the other methods, whose regular loops run twice as fast.
    pub fn spent(&self) -> f64 {
        2.0 * self.all_work() as f64
    }
}

/// A number from 1 to 2 that depends on the variable in no regular way.
pub(super) fn jitter(var: usize) -> f64 {
    let hash = (var as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    1.0 + ((hash ^ hash >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 40) as f64 / (1 << 24) as f64
}
