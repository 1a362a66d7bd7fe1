//! A basis with its values and reduced costs, and the operations that both methods share.

use super::parameters::*;
use super::staircase::Staircase;
use super::{Basis, Place, Program};
use crate::linalg::dense::larger;
use crate::linalg::{Bits, Lu, Scattered};
use crate::oracle::parameters::{NOISE, ROUNDED_SLOPE};

pub(super) const NONE: u32 = u32::MAX;
/// The ways in which a line that is not basic may move, and whether it has a staircase.
pub(super) const UP: u8 = 1;
pub(super) const DOWN: u8 = 2;
pub(super) const STAIRS: u8 = 4;

/// The basic line in one slot of the factors.
#[derive(Clone, Copy)]
pub(super) struct Basic {
    pub value: f64,
    /// Its bounds, or the ends of its tread.
    pub lower: f64,
    pub upper: f64,
    /// The squared length of its row of the inverse, as far as that is known.
    pub weight: f64,
    pub line: u32,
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
    /// By line. A basic line's value is in its slot, and its `moves` are none.
    pub slots: Vec<u32>,
    pub values: Vec<f64>,
    pub moves: Vec<u8>,
    pub reduced: Vec<f64>,
    /// With the staircases' slopes, and with any shifts.
    pub cost: Vec<f64>,
    pub is_shifted: bool,
    pub staircases: Vec<Staircase>,
    /// By column, its place among the staircases.
    pub staircase_of: Vec<u32>,
    /// A column of the tableau by slot, a row of the inverse by slot, and of the tableau by line.
    pub column: Scattered,
    pub inverse_row: Scattered,
    pub row: Scattered,
    pub spare: Scattered,
    pub primal_tolerance: f64,
    pub dual_tolerance: f64,
    /// Whether the tolerances are to be as small as rounding allows.
    pub is_strict: bool,
    pub work: usize,
    /// The pivots of this call that took a line off a tread.
    pub climbs: usize,
    room: usize,
    order: Vec<usize>,
    previous: Vec<(u32, f64)>,
}

impl Tableau {
    pub fn load(&mut self, program: &Program, basis: &Basis) {
        let (n, lines) = (program.cost.len(), program.lower.len());
        self.room = lines - n + MAX_UPDATES.0 + (lines - n) / MAX_UPDATES.1;
        self.entries.clear();
        self.entries.extend(program.columns.places.iter().map(|&k| program.entries[k as usize]));
        self.entries.resize(program.columns.pattern.count(), -1.0);
        for vector in [&mut self.column, &mut self.inverse_row, &mut self.spare] {
            vector.reset(self.room);
        }
        self.row.reset(lines);
        self.climbs = 0;
        self.staircases.clear();
        self.staircase_of.clear();
        self.staircase_of.resize(if program.pulls.is_empty() { 0 } else { n }, NONE);
        for &pull in program.pulls {
            let (lower, upper) = (program.lower[pull.column], program.upper[pull.column]);
            self.staircase_of[pull.column] = self.staircases.len() as u32;
            self.staircases.push(Staircase { pull, lower, upper, point: 0 });
        }
        self.slots.resize(lines, NONE);
        self.moves.resize(lines, 0);
        self.reduced.resize(lines, 0.0);
        self.values.clear();
        self.values.resize(lines, 0.0);
        basis.between.iter().for_each(|&(line, value)| self.values[line as usize] = value);
        self.basics.clear();
        let mut weights = basis.weights.iter();
        for line in 0..lines {
            let (lower, upper) = (program.lower[line], program.upper[line]);
            let unknown = if line < n { Place::Lower } else { Place::Basic };
            let value = match basis.places.get(line).copied().unwrap_or(unknown) {
                Place::Basic => {
                    let weight = weights.next().map_or(1.0, |&weight| weight.into());
                    // A fixed column would only tie together rows that are independent without it.
                    if line >= n || lower < upper {
                        self.basics.push(Basic {
                            value: 0.0,
                            lower,
                            upper,
                            weight,
                            line: line as u32,
                        });
                    }
                    self.values[line]
                }
                Place::Lower if lower.is_finite() => lower,
                Place::Lower | Place::Upper if upper.is_finite() => upper,
                _ => self.values[line],
            };
            self.slots[line] = NONE;
            self.rest_within(program, line, value);
        }
        self.work += 8 * lines + self.entries.len();
        self.factorise(program);
    }

    /// Keeps the basis under other bounds. A line that was fixed goes where its price sends it.
    pub fn move_bounds(&mut self, program: &Program) {
        for line in 0..self.values.len() {
            if self.slots[line] != NONE {
                self.seat(program, self.slots[line] as usize, line);
                continue;
            }
            let (moves, value) = (self.moves[line], self.values[line]);
            let is_low = moves == UP || moves == 0 && self.reduced[line] >= 0.0;
            let bound = if is_low { program.lower[line] } else { program.upper[line] };
            let stays = moves == UP | DOWN || bound.is_infinite();
            self.rest_within(program, line, if stays { value } else { bound });
        }
        self.work += 3 * self.values.len();
    }

    pub fn store(&self, program: &Program, basis: &mut Basis) {
        basis.places.clear();
        basis.between.clear();
        basis.weights.clear();
        for (line, &value) in self.values.iter().enumerate() {
            basis.places.push(match self.basics.get(self.slots[line] as usize) {
                Some(basic) => {
                    basis.weights.push(basic.weight as f32);
                    Place::Basic
                }
                None if value <= program.lower[line] => Place::Lower,
                None if value >= program.upper[line] => Place::Upper,
                None => {
                    basis.between.extend((value != 0.0).then_some((line as u32, value)));
                    Place::Between
                }
            });
        }
    }

    /// Factorises afresh. Lines that make the basis singular give way to rows.
    pub fn factorise(&mut self, program: &Program) {
        let (n, pattern) = (program.cost.len(), &program.columns.pattern);
        self.previous.clear();
        for basic in self.basics.iter().filter(|basic| basic.line != NONE) {
            self.previous.push((basic.line, basic.weight));
            self.slots[basic.line as usize] = NONE;
        }
        let columns = self.previous.iter().map(|&(line, _)| {
            let entries = &self.entries[pattern.span(line as usize)];
            pattern.line(line as usize).iter().copied().zip(entries.iter().copied())
        });
        self.lu.factorise(columns, pattern.width(), self.room, &mut self.order);
        self.basics.clear();
        let mut kept = 0;
        for slot in 0..self.order.len() {
            let index = self.order[slot];
            let row = || ((n + index - self.previous.len()) as u32, 1.0);
            let (line, weight) = self.previous.get(index).copied().unwrap_or_else(row);
            kept += usize::from(index < self.previous.len());
            self.basics.push(Basic { value: 0.0, lower: 0.0, upper: 0.0, weight, line });
            self.seat(program, slot, line as usize);
        }
        for index in 0..if kept < self.previous.len() { self.previous.len() } else { 0 } {
            let line = self.previous[index].0 as usize;
            if self.slots[line] == NONE {
                self.rest_within(program, line, self.values[line]);
            }
        }
    }

    /// Makes a line the basic one of a slot.
    #[inline(always)]
    pub fn seat(&mut self, program: &Program, slot: usize, line: usize) {
        let bounds = match self.staircase(line) {
            Some(staircase) => (staircase.value(-1), staircase.value(1)),
            None => (program.lower[line], program.upper[line]),
        };
        let basic = &mut self.basics[slot];
        (basic.line, (basic.lower, basic.upper)) = (line as u32, bounds);
        (self.slots[line], self.moves[line]) = (slot as u32, 0);
    }

    /// As [`rest`](Self::rest), at the nearest value within the line's bounds.
    #[inline(always)]
    pub fn rest_within(&mut self, program: &Program, line: usize, value: f64) {
        self.rest(program, line, value.max(program.lower[line]).min(program.upper[line]));
    }

    /// Gives a line that is not basic its value.
    #[inline(always)]
    pub fn rest(&mut self, program: &Program, line: usize, value: f64) {
        self.values[line] = value;
        self.moves[line] = (u8::from(value < program.upper[line]) * UP)
            | (u8::from(value > program.lower[line]) * DOWN)
            | (u8::from(self.staircase(line).is_some()) * STAIRS);
    }

    #[inline(always)]
    pub fn staircase(&self, line: usize) -> Option<&Staircase> {
        self.staircases.get(*self.staircase_of.get(line)? as usize)
    }

    /// Moves a line so many points along its staircase, if it has one.
    #[inline]
    pub fn climb(&mut self, line: usize, points: i32) {
        let index = self.staircase_of.get(line).copied().unwrap_or(NONE);
        if let Some(staircase) = self.staircases.get_mut(index as usize) {
            let rise = staircase.slope(points) - staircase.slope(0);
            staircase.point += points;
            self.cost[line] += rise;
            self.reduced[line] += rise;
        }
    }

    pub fn remove_shifts(&mut self, program: &Program) {
        self.cost.clear();
        self.cost.extend(program.cost);
        self.cost.resize(program.lower.len(), 0.0);
        self.staircases.iter().for_each(|own| self.cost[own.pull.column] += own.slope(0));
        self.is_shifted = false;
    }

    pub fn compute_values(&mut self, program: &Program) {
        self.column.clear();
        for line in 0..self.values.len() {
            if self.values[line] != 0.0 && self.slots[line] == NONE {
                Self::scatter(
                    program,
                    &self.entries,
                    &self.lu,
                    line,
                    -self.values[line],
                    &mut self.column,
                );
            }
        }
        self.lu.solve(&mut self.column, false);
        let largest = self.column.entries().fold(0.0, |most, (_, value)| larger(most, value.abs()));
        let tolerance = TOLERANCE.min(0.3 * self.feasibility(program));
        self.primal_tolerance = (tolerance * program.floors.0).max(NOISE * largest);
        self.infeasible.reset(self.room);
        for (slot, basic) in self.basics.iter_mut().enumerate().filter(|(_, b)| b.line != NONE) {
            basic.value = self.column.values[slot];
            self.infeasible.set(slot, basic.violation() > self.primal_tolerance);
        }
        self.work += 4 * self.values.len();
    }

    /// The relative error that is now allowed in a row.
    pub fn feasibility(&self, program: &Program) -> f64 {
        if self.is_strict { LOOSE_MISS } else { program.feasibility }
    }

    pub fn compute_reduced_costs(&mut self, program: &Program) {
        self.inverse_row.clear();
        for (slot, basic) in self.basics.iter().enumerate() {
            if let Some(&cost) = self.cost.get(basic.line as usize).filter(|cost| **cost != 0.0) {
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
        for basic in self.basics.iter().filter(|basic| basic.line != NONE) {
            self.reduced[basic.line as usize] = 0.0;
        }
        let accuracy = if self.is_strict { ROUNDED_SLOPE } else { program.accuracy };
        let tolerance = TOLERANCE.min(0.3 * accuracy);
        self.dual_tolerance = (tolerance * program.floors.1).max(NOISE * largest);
        self.work += 2 * self.values.len() + program.entries.len();
    }

    /// Adds a multiple of a line's column to a right-hand side.
    #[inline(always)]
    pub fn scatter(
        program: &Program,
        entries: &[f64],
        lu: &Lu,
        line: usize,
        factor: f64,
        to: &mut Scattered,
    ) {
        let pattern = &program.columns.pattern;
        for (&row, entry) in pattern.line(line).iter().zip(&entries[pattern.span(line)]) {
            to.add(lu.slot(row as usize), factor * entry);
        }
    }

    /// Of the line that is to enter.
    pub fn compute_column(&mut self, program: &Program, line: usize) {
        self.column.clear();
        Self::scatter(program, &self.entries, &self.lu, line, 1.0, &mut self.column);
        self.lu.solve(&mut self.column, true);
    }

    /// Of the slot whose line is to leave. It has entries only for the lines that can move.
    pub fn compute_row(&mut self, program: &Program, slot: usize) {
        self.inverse_row.clear();
        self.inverse_row.add(slot, 1.0);
        self.lu.solve_transposed(&mut self.inverse_row, true);
        self.row.clear();
        for (slot, value) in self.inverse_row.entries() {
            let row = self.lu.row(slot);
            let (columns, entries) =
                (program.rows.line(row), &program.entries[program.rows.span(row)]);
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
            |line: usize| (self.moves[line] != 0) | (line >= n) & (self.slots[line] == NONE);
        self.row.finish(|line, value| is_needed(line) & (value != 0.0));
        self.work += self.values.len() / 64 + 6 * self.row.support.len() + 200;
    }

    /// Whether the pivot is the same in its row and its column, as far as can be hoped.
    pub fn is_consistent(&self, slot: usize, line: usize) -> bool {
        let (by_row, by_column) = (self.row.values[line], self.column.values[slot]);
        let allowed = if self.lu.updates() > 0 { PIVOT_MISMATCH } else { 0.1 };
        (by_row - by_column).abs() < allowed * by_column.abs()
    }

    pub fn least_pivot(&self) -> f64 {
        if self.lu.updates() > 0 { MIN_PIVOT.0 } else { MIN_PIVOT.1 }
    }

    /// Subtracts a multiple of the row from the reduced costs.
    pub fn move_prices(&mut self, step: f64) {
        self.row.entries().for_each(|(line, entry)| self.reduced[line] -= step * entry);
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

    /// Makes a line basic, with this value and weight, in place of the one in a slot.
    pub fn exchange(
        &mut self,
        program: &Program,
        slot: usize,
        line: usize,
        value: f64,
        weight: f64,
    ) {
        let leaving = std::mem::replace(&mut self.basics[slot].line, NONE);
        self.slots[leaving as usize] = NONE;
        self.infeasible.set(slot, false);
        let new = self.lu.update(slot, self.column.values[slot]);
        self.basics.push(Basic { value, lower: 0.0, upper: 0.0, weight, line: NONE });
        self.seat(program, new, line);
        self.infeasible.set(new, self.basics[new].violation() > self.primal_tolerance);
        self.reduced[line] = 0.0;
    }

    pub fn is_worn(&self) -> bool {
        self.basics.len() == self.room
            || self.lu.overhead > self.lu.factor_work() + 8 * self.values.len() + 2000
    }

    /// By how much the cost would fall with a unit move of a line that has no staircase.
    #[inline(always)]
    pub fn gain(&self, line: usize) -> f64 {
        let (moves, reduced) = (self.moves[line], self.reduced[line]);
        let way = if reduced < 0.0 { UP } else { DOWN };
        if moves & (way | STAIRS) == way { reduced.abs() } else { 0.0 }
    }

    pub fn all_work(&self) -> usize {
        self.work + self.lu.work
    }

    /// The work in the unit of the other methods, whose regular loops run twice as fast.
    pub fn spent(&self) -> f64 {
        2.0 * self.all_work() as f64
    }
}

/// A number from 1 to 2 that depends on the line in no regular way.
pub(super) fn jitter(line: usize) -> f64 {
    let hash = (line as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    1.0 + ((hash ^ hash >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 40) as f64 / (1 << 24) as f64
}
