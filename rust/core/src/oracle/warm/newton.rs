//! One round: the piecewise quadratic augmented Lagrangian, minimised by Newton steps with an
//! exact line search.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::check::{Errors, nearest};
use super::point::{Point, Side};
use super::{Analysis, Penalties};
use crate::oracle::scaled::Scaled;
use crate::{Result, Stop};

/// All vectors are by line.
#[derive(Default)]
pub(super) struct Newton {
    /// A held line's multiplier; otherwise σ times its value, plus its multiplier as the round
    /// began. Moving these by increments keeps σ from magnifying the rounding of the values.
    level: Vec<f64>,
    /// The levels between which a line keeps its side.
    floor: Vec<f64>,
    ceiling: Vec<f64>,
    /// The gradient is `residual[columns] + σ·matrixᵀ·residual[held rows]`.
    residual: Vec<f64>,
    diagonal: Vec<f64>,
    direction: Vec<f64>,
    /// How fast each level moves along the direction.
    rate: Vec<f64>,
    spare: Vec<f64>,
    /// Lines by the step length at which they change side. Bits order positive floats.
    crossings: BinaryHeap<Reverse<(u64, u32)>>,
    /// A line that changed side, and its multiplier at length 0 while held.
    events: Vec<(usize, bool, f64)>,
    sigma: f64,
    delta: f64,
    /// How far a level may stray before its line enters, and leaves. Without this allowance
    /// rounding would flip degenerate lines back and forth.
    allowance: (f64, f64),
    work: f64,
}

impl Newton {
    pub fn take_work(&mut self) -> f64 {
        std::mem::take(&mut self.work)
    }

    pub fn begin(
        &mut self,
        call: &Scaled,
        point: &Point,
        gradient: &[f64],
        penalties: Penalties,
        errors: &Errors,
    ) {
        let (n, lines) = (gradient.len(), point.values.len());
        let Penalties { sigma, delta } = penalties;
        (self.sigma, self.delta) = (sigma, delta);
        self.allowance =
            (crate::knob!("ENTER", 0.01) * sigma * errors.primal_floor, 0.1 * errors.dual_floor);
        let Self { level, floor, ceiling, residual, diagonal, direction, rate, spare, .. } = self;
        for vector in [level, floor, ceiling, residual, diagonal, direction, rate, spare] {
            vector.resize(lines, 0.0);
        }
        self.residual[..n].copy_from_slice(gradient);
        for line in 0..lines {
            let (side, value) = (point.sides[line], point.values[line]);
            let miss = value - nearest(value, side, call.lower[line], call.upper[line]);
            let held = usize::from(side != Side::Neither);
            self.level[line] = point.multipliers[line] + sigma * [value, miss][held];
            if line >= n {
                self.residual[line] = [0.0, miss][held];
            }
            self.settle(call, line, side);
        }
    }

    /// Sets the limits and the diagonal entry that go with a side.
    #[inline(always)]
    fn settle(&mut self, call: &Scaled, line: usize, side: Side) {
        const INF: f64 = f64::INFINITY;
        let (sigma, (enter, leave), side) = (self.sigma, self.allowance, side as usize);
        self.floor[line] = [sigma * call.lower[line] - enter, -INF, -leave, -INF][side];
        self.ceiling[line] = [sigma * call.upper[line] + enter, leave, INF, INF][side];
        self.diagonal[line] = match call.weight.get(line) {
            Some(weight) => weight + self.delta + [0.0, sigma, sigma, INF][side],
            None => {
                if side == 0 {
                    -INF
                } else {
                    -1.0 / sigma
                }
            }
        };
    }

    /// Returns whether the minimum was reached within the steps left.
    pub fn minimise(
        &mut self,
        call: &Scaled,
        analysis: &Analysis,
        point: &mut Point,
        steps_left: &mut usize,
        stop: &Stop,
    ) -> Result<bool> {
        let lines = self.level.len();
        self.work += point.factor.follow(call, analysis, &self.diagonal, 0..lines, &mut self.spare);
        loop {
            stop.check()?;
            crate::count(2);
            let curvature = self.find_direction(call, analysis, point);
            if *steps_left == 0 || !curvature.is_finite() {
                return Ok(false);
            }
            *steps_left -= 1;
            let length = self.search(call, point, curvature);
            self.advance(call, point, length);
            self.work +=
                (2 * analysis.below.count() + call.numbers.matrix.len() + 12 * lines) as f64;
            if self.events.is_empty() {
                break;
            }
            let changed = self.events.iter().map(|event| event.0);
            self.work +=
                point.factor.follow(call, analysis, &self.diagonal, changed, &mut self.spare);
        }
        for ((y, &side), &level) in point.multipliers.iter_mut().zip(&point.sides).zip(&self.level)
        {
            *y = [level, 0.0][usize::from(side == Side::Neither)];
        }
        Ok(true)
    }

    /// Solves for the direction and the rates, and returns the curvature along it.
    fn find_direction(&mut self, call: &Scaled, analysis: &Analysis, point: &Point) -> f64 {
        let (n, sigma) = (analysis.columns, self.sigma);
        self.direction.iter_mut().zip(&self.residual).for_each(|(d, r)| *d = -r);
        point.factor.solve(analysis, &mut self.direction);
        let (columns, rows) = self.direction.split_at(n);
        let (column_rates, row_rates) = self.rate.split_at_mut(n);
        let mut curvature = call.scale * call.quadratic(columns).0;
        for ((rate, &d), &diagonal) in column_rates.iter_mut().zip(columns).zip(&self.diagonal) {
            *rate = sigma * d;
            curvature += if diagonal < f64::INFINITY { diagonal } else { 0.0 } * d * d;
        }
        let mut held = 0.0;
        for (row, rate) in row_rates.iter_mut().enumerate() {
            if point.sides[n + row] == Side::Neither {
                *rate = sigma * call.programs.matrix.dot(row, call.numbers.matrix, columns);
            } else {
                *rate = rows[row] - sigma * self.residual[n + row];
                held += *rate * *rate;
            }
        }
        curvature + held / sigma
    }

    /// The best step length up to 1. Lines that are crossed on the way change side.
    fn search(&mut self, call: &Scaled, point: &mut Point, curvature: f64) -> f64 {
        self.events.clear();
        self.crossings.clear();
        const RUN: usize = 16;
        for start in (0..self.level.len()).step_by(RUN) {
            let run = start..self.level.len().min(start + RUN);
            let ends =
                self.level[run.clone()].iter().zip(&self.rate[run.clone()]).map(|(l, r)| l + r);
            let limits = self.floor[run.clone()].iter().zip(&self.ceiling[run.clone()]);
            if ends
                .zip(limits)
                .fold(false, |any, (end, (low, high))| any | (end < *low) | (end > *high))
            {
                run.for_each(|line| self.foresee(line, 0.0));
            }
        }
        // The derivative along the direction is `slope + length·bend`, piece by piece.
        let (mut slope, mut bend, mut length) = (-curvature, curvature, 0.0);
        while let Some(Reverse((bits, line))) = self.crossings.pop() {
            let (at, line) = (f64::from_bits(bits), line as usize);
            if slope + at * bend > 0.0 && !self.events.is_empty() {
                break;
            }
            length = at;
            let rate = self.rate[line];
            let side = point.sides[line];
            let enters = side == Side::Neither;
            let upper = if enters {
                self.level[line] + rate > self.ceiling[line]
            } else {
                side == Side::Upper
            };
            let edge = self.sigma * if upper { call.upper[line] } else { call.lower[line] };
            let multiplier = self.level[line] - if enters { edge } else { 0.0 };
            self.level[line] = multiplier + if enters { 0.0 } else { edge };
            let sign = if enters { 1.0 } else { -1.0 } / self.sigma;
            slope += sign * multiplier * rate;
            bend += sign * rate * rate;
            point.sides[line] = match (enters, upper) {
                (false, _) => Side::Neither,
                (true, true) => Side::Upper,
                (true, false) => Side::Lower,
            };
            self.settle(call, line, point.sides[line]);
            self.events.push((line, enters, multiplier));
            if !enters {
                self.foresee(line, at);
            }
        }
        if self.events.is_empty() || slope + bend <= 0.0 {
            return 1.0;
        }
        if bend > 0.0 { (-slope / bend).max(length).min(1.0) } else { length }
    }

    /// Queues a line if a full step would take it off its side.
    #[inline]
    fn foresee(&mut self, line: usize, earliest: f64) {
        let (level, rate) = (self.level[line], self.rate[line]);
        let (end, floor, ceiling) = (level + rate, self.floor[line], self.ceiling[line]);
        if end < floor || end > ceiling {
            let limit = if end < floor { floor } else { ceiling };
            let strayed = (end < floor && level <= floor) || (end > ceiling && level >= ceiling);
            let at = if strayed { earliest } else { ((limit - level) / rate).max(earliest) };
            self.crossings.push(Reverse((at.abs().to_bits(), line as u32)));
        }
    }

    fn advance(&mut self, call: &Scaled, point: &mut Point, length: f64) {
        let n = call.programs.columns();
        point.values[..n].iter_mut().zip(&self.direction).for_each(|(x, d)| *x += length * d);
        self.level.iter_mut().zip(&self.rate).for_each(|(level, rate)| *level += length * rate);
        self.residual.iter_mut().for_each(|residual| *residual *= 1.0 - length);
        for &(line, entered, multiplier) in &self.events {
            let multiplier = multiplier + length * self.rate[line];
            match (line.checked_sub(n), entered) {
                (None, true) => self.residual[line] += multiplier,
                (None, false) => self.residual[line] -= multiplier,
                (Some(_), true) => self.residual[line] = multiplier / self.sigma,
                (Some(row), false) => {
                    let rest = self.sigma * std::mem::take(&mut self.residual[line]) - multiplier;
                    call.programs.matrix.add_to(row, call.numbers.matrix, rest, &mut self.residual);
                }
            }
        }
    }
}
