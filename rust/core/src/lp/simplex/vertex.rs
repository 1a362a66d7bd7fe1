//! A vertex, and its optimality conditions computed afresh from the program's numbers.

use super::parameters::LOOSE_VIOLATION;
use super::tableau::{NONE, Tableau};
use crate::linalg::dense::{larger, smaller};
use crate::lp::Program;
use crate::model::residuals::{Ranges, Repair};
use crate::model::tolerances::{NOISE, RANGE_ALLOWANCE, ROUNDING};

#[derive(Default)]
pub struct Vertex {
    /// By variable.
    pub values: Vec<f64>,
    /// By variable, and positive at a lower bound. A row's is its price.
    pub reduced: Vec<f64>,
    /// For each proximal term, a linear one that may stand in its place with this answer optimal.
    pub slopes: Vec<f64>,
    /// The objective under those slopes, less a lower bound on it.
    pub gap: f64,
    /// The values times the sizes of their reduced costs' terms.
    pub magnitude: f64,
    /// Of the terms of each reduced cost.
    pub sizes: Vec<f64>,
    pub violations: Vec<Violation>,
}

/// A row that is broken by more than rounding.
pub struct Violation {
    pub row: usize,
    pub amount: f64,
    /// What it may cost to meet the row exactly.
    pub cost: f64,
}

#[derive(PartialEq, Eq)]
pub(super) enum Quality {
    Unsolved,
    /// The tolerances are met, but a row is plainly violated, or reduced costs within them act over
    /// so wide a range that they weaken the bound.
    Loose,
    Optimal,
}

impl Vertex {
    /// Takes the tableau's columns and prices, and judges them.
    pub(super) fn read(&mut self, program: &Program, tableau: &Tableau) -> Quality {
        let (n, Program { lower, upper, .. }) = (program.cost.len(), program);
        self.values.clone_from(&tableau.values);
        for basic in tableau.basics.iter().filter(|basic| basic.var != NONE) {
            self.values[basic.var as usize] = basic.value;
        }
        let mut largest = 0.0;
        for (x, (&lower, &upper)) in self.values.iter_mut().zip(lower.iter().zip(*upper)) {
            *x = smaller(larger(*x, lower), upper);
            largest = larger(largest, x.abs());
        }
        self.reduced.clear();
        self.reduced.extend(program.cost.iter().chain(&tableau.reduced[n..]));
        self.sizes.clear();
        self.sizes.extend(self.reduced.iter().map(|cost| cost.abs()));
        let largest_price = self.sizes[n..].iter().fold(0.0, |most, &price| larger(most, price));
        // The allowance for rounding is capped, or a diverged point would pass by its very size.
        let rounding = |most: f64, floor: f64| (10.0 * NOISE * most).min(1e-6 * floor.max(1e-2));
        let (x_floor, y_floor) = program.floors;
        let (mut is_met, mut is_violated) = (true, false);
        self.violations.clear();
        for row in 0..program.rows.majors() {
            let (price, mut value, mut size) = (self.reduced[n + row], 0.0, 0.0);
            let entries =
                program.rows.major(row).iter().zip(&program.entries[program.rows.span(row)]);
            for (&j, &entry) in entries {
                let term = entry * self.values[j as usize];
                (value, size) = (value + term, larger(size, term.abs()));
                self.reduced[j as usize] -= price * entry;
                self.sizes[j as usize] += (price * entry).abs();
            }
            let excess = larger(lower[n + row] - value, value - upper[n + row]);
            is_met &= excess <= program.feasibility * (size + x_floor) + rounding(largest, x_floor);
            is_violated |= excess > LOOSE_VIOLATION * (size + x_floor);
            self.values[n + row] = value;
            if excess > 10.0 * NOISE * size {
                self.violations.push(Violation { row, amount: excess, cost: 0.0 });
            }
        }
        self.slopes.clear();
        for prox in program.proximal {
            let (j, exact) = (prox.column, prox.weight * (self.values[prox.column] - prox.center));
            // At a bound any slope will do that presses against it.
            let least =
                if self.values[j] < upper[j] { -self.reduced[j] } else { f64::NEG_INFINITY };
            let most = if self.values[j] > lower[j] { -self.reduced[j] } else { f64::INFINITY };
            self.slopes.push(exact.max(least).min(most));
            self.reduced[j] += exact.max(least).min(most);
        }
        let (mut gap, mut beyond, mut magnitude) = (0.0, 0.0, 0.0);
        let negligible = program.accuracy * y_floor + rounding(largest_price, y_floor);
        let ranges =
            Ranges::new(largest, program.largest_bound, program.floors, NOISE * largest_price);
        for var in 0..self.values.len() {
            let (x, reduced, size) = (self.values[var], self.reduced[var], self.sizes[var]);
            let mut room = if reduced > 0.0 { x - lower[var] } else { upper[var] - x };
            if reduced.abs() <= program.accuracy * size + negligible {
                let range = ranges.of(reduced, size, x, room);
                room = smaller(room, x.abs());
                beyond += reduced.abs() * (range - room);
            }
            gap += reduced.abs() * room;
            magnitude += size * x.abs();
        }
        let Program { rows, entries, .. } = *program;
        let (x, sizes, prices) = (&self.values, &self.sizes, &self.reduced[n..]);
        let repair = Repair { rows, entries, x, sizes, prices, floor: y_floor };
        self.violations.iter_mut().for_each(|own| own.cost = repair.of_row(own.row, own.amount));
        (self.gap, self.magnitude) = (gap + beyond + ROUNDING * magnitude, magnitude);
        let allowed = program.accuracy * (magnitude + x_floor * y_floor);
        match is_met && gap.abs() <= allowed && magnitude.is_finite() {
            false => Quality::Unsolved,
            true if is_violated || beyond > RANGE_ALLOWANCE * allowed => Quality::Loose,
            true => Quality::Optimal,
        }
    }
}

/// The violation that these multipliers of the rows prove, as a Farkas ray. `ray` gets every
/// variable's, divided by the largest.
pub fn farkas(
    program: &Program,
    multipliers: impl Iterator<Item = (usize, f64)> + Clone,
    ray: &mut Vec<f64>,
) -> Option<f64> {
    let n = program.cost.len();
    let bound = |var: usize, y: f64| if y > 0.0 { program.lower[var] } else { program.upper[var] };
    let largest = multipliers.clone().fold(0.0, |most, (_, y)| larger(most, y.abs()));
    let mut sizes = vec![0.0; n];
    ray.clear();
    ray.resize(program.lower.len(), 0.0);
    for (row, y) in multipliers.map(|(row, y)| (row, y / largest)) {
        if y.abs() > 100.0 * NOISE && bound(n + row, y).is_finite() {
            ray[n + row] = y;
            for place in program.rows.span(row) {
                ray[program.rows.index(place)] -= y * program.entries[place];
                sizes[program.rows.index(place)] += (y * program.entries[place]).abs();
            }
        }
    }
    let (mut violation, mut magnitude) = (0.0, 0.0);
    for (var, y) in ray.iter_mut().enumerate().filter(|(_, y)| **y != 0.0) {
        // However small, terms that do not cancel let a column that is large enough make up for it.
        let rounding = |size: f64| match bound(var, *y).is_infinite() {
            true => 1e-10 * size + smaller(100.0 * NOISE, 1e-4 * size),
            false => NOISE * size,
        };
        if var < n && y.abs() <= rounding(sizes[var]) {
            *y = 0.0;
        } else {
            violation += *y * bound(var, *y);
            magnitude += (*y * bound(var, *y)).abs();
        }
    }
    (violation > 100.0 * NOISE * magnitude).then_some(violation)
}
