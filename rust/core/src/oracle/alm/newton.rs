//! One round: the piecewise quadratic augmented Lagrangian, minimised by Newton steps with an
//! exact line search.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use multiversion::multiversion;

use super::point::{Point, Side};
use super::rules::{Rules, fill_vectors};
use crate::linalg::Analysis;
use crate::linalg::dense;
use crate::oracle::scaled::Scaled;
use crate::{Result, Stop};

/// The variables that one vectorised test for a change of side covers.
const RUN: usize = 8;

/// All vectors are by variable.
#[derive(Default)]
pub(super) struct Newton {
    /// A held variable's multiplier; otherwise σ times its value, plus its multiplier as the round
    /// began. Moving these by increments keeps σ from magnifying the rounding of the values.
    level: Vec<f64>,
    /// The levels between which a variable keeps its side.
    floor: Vec<f64>,
    ceiling: Vec<f64>,
    /// The gradient is `residual[columns] + σ·matrixᵀ·residual[held rows]`.
    residual: Vec<f64>,
    diagonal: Vec<f64>,
    direction: Vec<f64>,
    /// How fast each level moves along the direction.
    rate: Vec<f64>,
    spare: Vec<f64>,
    candidates: Vec<usize>,
    /// Variables by the step length at which they change side, as bits, which order like positive
    /// floats.
    crossings: BinaryHeap<Reverse<(u64, u32)>>,
    /// A variable that changed side, and its multiplier at length 0 while held.
    events: Vec<(usize, bool, f64)>,
    rules: Rules,
    work: f64,
}

/// Adds to `found` the start of each run of variables in which a full step takes one off its side.
#[multiversion(targets("x86_64+avx2"))]
fn scan(level: &[f64], rate: &[f64], floor: &[f64], ceiling: &[f64], found: &mut Vec<usize>) {
    let runs = |vector| <[f64]>::as_chunks::<RUN>(vector).0.iter();
    for (k, ((level, rate), (floor, ceiling))) in
        runs(level).zip(runs(rate)).zip(runs(floor).zip(runs(ceiling))).enumerate()
    {
        let mut any = false;
        for lane in 0..RUN {
            let end = level[lane] + rate[lane];
            any |= (end < floor[lane]) | (end > ceiling[lane]);
        }
        if any {
            found.push(k * RUN);
        }
    }
    found.push(level.len() / RUN * RUN);
}

impl Newton {
    pub fn take_work(&mut self) -> f64 {
        std::mem::take(&mut self.work)
    }

    pub fn begin(&mut self, call: &Scaled, point: &Point, gradient: &[f64], rules: Rules) {
        self.rules = rules;
        let Self { level, floor, ceiling, residual, diagonal, direction, rate, spare, .. } = self;
        for vector in [level, floor, ceiling, residual, diagonal, direction, rate, spare] {
            vector.resize(point.values.len(), 0.0);
        }
        let Self { level, floor, ceiling, residual, diagonal, .. } = self;
        fill_vectors(self.rules, call, point, level, floor, ceiling, residual, diagonal);
        self.residual[..gradient.len()].copy_from_slice(gradient);
    }

    /// Returns whether the minimum was reached within the steps and the work left.
    pub fn minimise(
        &mut self,
        call: &Scaled,
        analysis: &Analysis,
        point: &mut Point,
        (steps_left, work_left): (&mut usize, f64),
        stop: &Stop,
    ) -> Result<bool> {
        let vars = self.level.len();
        self.work +=
            point.factor.follow(call.kkt(), analysis, &self.diagonal, 0..vars, &mut self.spare);
        loop {
            stop.check()?;
            let curvature = self.find_direction(call, analysis, point);
            if *steps_left == 0 || self.work > work_left || !curvature.is_finite() {
                return Ok(false);
            }
            *steps_left -= 1;
            // For an exact direction these two are equal. Else updates have made the factor
            // inexact.
            let n = analysis.columns;
            let descent = -dense::dot(&self.residual[..n], &self.direction)
                - dense::dot(&self.residual[n..], &self.rate[n..]);
            if (descent - curvature).abs() > 1e-2 * curvature && point.factor.is_updated() {
                point.factor.invalidate();
                self.work += point.factor.follow(
                    call.kkt(),
                    analysis,
                    &self.diagonal,
                    0..vars,
                    &mut self.spare,
                );
                continue;
            }
            let length = self.search(call, point, curvature);
            self.advance(call, point, length);
            self.work += (call.numbers.matrix.len() / 2 + 6 * vars) as f64 + analysis.solve_work;
            if self.events.is_empty() {
                break;
            }
            let changed = self.events.iter().map(|event| event.0);
            self.work +=
                point.factor.follow(call.kkt(), analysis, &self.diagonal, changed, &mut self.spare);
        }
        for ((y, &side), &level) in point.multipliers.iter_mut().zip(&point.sides).zip(&self.level)
        {
            *y = if side == Side::NEITHER { 0.0 } else { level };
        }
        Ok(true)
    }

    /// Solves for the direction and the rates, and returns the curvature along it.
    fn find_direction(&mut self, call: &Scaled, analysis: &Analysis, point: &Point) -> f64 {
        let (n, sigma) = (analysis.columns, self.rules.sigma);
        point.factor.solve(analysis, &self.residual, &mut self.direction, &mut self.rate);
        let (columns, rows) = self.direction.split_at(n);
        let (column_rates, row_rates) = self.rate.split_at_mut(n);
        column_rates.iter_mut().zip(columns).for_each(|(rate, d)| *rate = sigma * d);
        let bend = |d: f64, diagonal: f64| d * d * dense::smaller(diagonal, f64::MAX);
        let curvature = call.cost_weight * call.quadratic(columns).0
            + dense::sum(columns, &self.diagonal, bend);
        let mut held = 0.0;
        for (row, rate) in row_rates.iter_mut().enumerate() {
            if point.sides[n + row] == Side::NEITHER {
                *rate = sigma * call.programs.matrix.dot(row, call.numbers.matrix, columns);
            } else {
                *rate = rows[row] - sigma * self.residual[n + row];
                held += *rate * *rate;
            }
        }
        curvature + held / sigma
    }

    /// The best step length up to 1. Variables that are crossed on the way change side.
    fn search(&mut self, call: &Scaled, point: &mut Point, curvature: f64) -> f64 {
        self.events.clear();
        self.crossings.clear();
        self.candidates.clear();
        scan(&self.level, &self.rate, &self.floor, &self.ceiling, &mut self.candidates);
        for k in 0..self.candidates.len() {
            let start = self.candidates[k];
            (start..self.level.len().min(start + RUN))
                .for_each(|var| self.queue_crossing(var, 0.0));
        }
        // The derivative along the direction is `slope + length·bend`, piece by piece.
        let (mut slope, mut bend, mut length) = (-curvature, curvature, 0.0);
        while let Some(Reverse((bits, var))) = self.crossings.pop() {
            let (at, var) = (f64::from_bits(bits), var as usize);
            if slope + at * bend > 0.0 && !self.events.is_empty() {
                break;
            }
            length = at;
            let rate = self.rate[var];
            let side = point.sides[var];
            let enters = side == Side::NEITHER;
            let upper = if enters {
                self.level[var] + rate > self.ceiling[var]
            } else {
                side == Side::UPPER
            };
            let edge = self.rules.sigma * if upper { call.upper[var] } else { call.lower[var] };
            // Measuring from the limit that was crossed keeps the derivative continuous, so that
            // steps cannot cycle. The small error that this makes shows in the KKT check.
            let limit = if upper == enters { self.ceiling[var] } else { self.floor[var] };
            let multiplier = self.level[var] - limit;
            self.level[var] = multiplier + if enters { 0.0 } else { edge };
            let sign = if enters { 1.0 } else { -1.0 } / self.rules.sigma;
            slope += sign * multiplier * rate;
            bend += sign * rate * rate;
            point.sides[var] = Side::of(enters && !upper, enters && upper);
            let side = point.sides[var];
            (self.floor[var], self.ceiling[var]) =
                self.rules.limits(side, call.lower[var], call.upper[var]);
            self.diagonal[var] = match call.weight.get(var) {
                Some(&weight) => self.rules.column_diagonal(side, weight),
                None => self.rules.row_diagonal(side),
            };
            self.events.push((var, enters, multiplier));
            if !enters {
                self.queue_crossing(var, at);
            }
        }
        if self.events.is_empty() || slope + bend <= 0.0 {
            return 1.0;
        }
        if bend > 0.0 { (-slope / bend).max(length).min(1.0) } else { length }
    }

    /// Queues a variable if a full step would take it off its side.
    #[inline]
    fn queue_crossing(&mut self, var: usize, earliest: f64) {
        let (level, rate) = (self.level[var], self.rate[var]);
        let (end, floor, ceiling) = (level + rate, self.floor[var], self.ceiling[var]);
        if end < floor || end > ceiling {
            let limit = if end < floor { floor } else { ceiling };
            let strayed = (end < floor && level <= floor) || (end > ceiling && level >= ceiling);
            let at = if strayed { earliest } else { ((limit - level) / rate).max(earliest) };
            self.crossings.push(Reverse((at.abs().to_bits(), var as u32)));
        }
    }

    fn advance(&mut self, call: &Scaled, point: &mut Point, length: f64) {
        let n = call.programs.columns();
        point.values[..n].iter_mut().zip(&self.direction).for_each(|(x, d)| *x += length * d);
        self.level.iter_mut().zip(&self.rate).for_each(|(level, rate)| *level += length * rate);
        self.residual.iter_mut().for_each(|residual| *residual *= 1.0 - length);
        for &(var, entered, multiplier) in &self.events {
            let multiplier = multiplier + length * self.rate[var];
            match (var.checked_sub(n), entered) {
                (None, true) => self.residual[var] += multiplier,
                (None, false) => self.residual[var] -= multiplier,
                (Some(_), true) => self.residual[var] = multiplier / self.rules.sigma,
                (Some(row), false) => {
                    let rest =
                        self.rules.sigma * std::mem::take(&mut self.residual[var]) - multiplier;
                    call.programs.matrix.add_to(row, call.numbers.matrix, rest, &mut self.residual);
                }
            }
        }
    }
}
