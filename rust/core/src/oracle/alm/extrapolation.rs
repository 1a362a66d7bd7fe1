//! Extrapolation over rounds that repeat. While the active set stays, a tiny violation moves the
//! multipliers, and a tiny reduced cost moves the columns, by the same small amount each round.
//! The cure is to jump to where the active set changes. If it never does, the program is
//! infeasible or unbounded.

use super::check::Errors;
use super::parameters::{ENDLESS, SLOW_RATIO};
use super::point::{Point, Side};
use crate::linalg::dense::larger;
use crate::model::tolerances::POLICY_ALLOWANCE;
use crate::oracle::scaled::Scaled;
use crate::oracle::{Kind, Outcome};

#[derive(Default)]
pub(super) struct Extrapolation {
    values: Vec<f64>,
    multipliers: Vec<f64>,
    sides: Vec<Side>,
    /// How far the multipliers and the columns moved in the round before.
    moved: (f64, f64),
    jumped: bool,
    rounds: usize,
}

impl Extrapolation {
    pub fn reset(&mut self) {
        (self.moved, self.jumped, self.rounds) = ((f64::INFINITY, f64::INFINITY), false, 0);
    }

    pub fn jumped(&self) -> bool {
        self.jumped
    }

    /// Remembers the point before a round. Most calls end after the first, which is left out.
    pub fn mark(&mut self, point: &Point) {
        self.rounds += 1;
        if self.rounds > 1 {
            self.values.clone_from(&point.values);
            self.multipliers.clone_from(&point.multipliers);
            self.sides.clone_from(&point.sides);
        }
    }

    pub fn examine(
        &mut self,
        call: &Scaled,
        point: &mut Point,
        errors: &Errors,
    ) -> Option<Outcome> {
        self.jumped = false;
        if self.rounds < 2 {
            return None;
        }
        let n = call.programs.columns();
        let moved = (
            distance(&point.multipliers, &self.multipliers),
            distance(&point.values[..n], &self.values[..n]),
        );
        let before = std::mem::replace(&mut self.moved, moved);
        if point.sides != self.sides {
            return None;
        }
        let (dual_ratio, primal_ratio) = (moved.0 / before.0, moved.1 / before.1);
        if dual_ratio > SLOW_RATIO && (errors.primal > 1.0 || errors.dual <= 1.0) {
            let is_near = errors.primal <= POLICY_ALLOWANCE && errors.dual <= POLICY_ALLOWANCE;
            if call.kind == Kind::Policy && is_near {
                return Some(Outcome::Solved);
            }
            let signed = |var: usize| match point.sides[var] {
                Side::LOWER => (f64::NEG_INFINITY, 0.0),
                Side::UPPER => (0.0, f64::INFINITY),
                _ => (f64::NEG_INFINITY, f64::INFINITY),
            };
            let max_repeats = max_repeats(&point.multipliers, &self.multipliers, moved.0, signed);
            if !self.jump(true, point, max_repeats, dual_ratio) {
                return Some(Outcome::Infeasible);
            }
        } else if primal_ratio > SLOW_RATIO {
            let within = |var: usize| match point.sides[var] {
                Side::NEITHER => (call.lower[var], call.upper[var]),
                _ => (f64::NEG_INFINITY, f64::INFINITY),
            };
            let max_repeats = max_repeats(&point.values, &self.values, moved.1, within);
            if !self.jump(false, point, max_repeats, primal_ratio) {
                return Some(Outcome::Unbounded);
            }
        }
        None
    }

    /// Repeats the last move until it is blocked or has died away. False if that is never.
    fn jump(&mut self, dual: bool, point: &mut Point, max_repeats: f64, ratio: f64) -> bool {
        let (now, before, moved) = match dual {
            true => (&mut point.multipliers, &self.multipliers, self.moved.0),
            false => (&mut point.values, &self.values, self.moved.1),
        };
        let size = now.iter().fold(1.0, |size, value| larger(size, value.abs()));
        let steady = (ratio - 1.0).abs() < 1e-4;
        if steady && max_repeats * moved > ENDLESS * size {
            return false;
        }
        if ratio < 1.0 || steady || max_repeats.is_finite() {
            let fading = if ratio < 1.0 && !steady { ratio / (1.0 - ratio) } else { f64::INFINITY };
            let times = max_repeats.min(fading).min(1e4 * size / moved);
            now.iter_mut().zip(before).for_each(|(now, before)| *now += times * (*now - before));
            (self.jumped, self.moved) = (true, (f64::INFINITY, f64::INFINITY));
        }
        true
    }
}

fn distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).fold(0.0, |most, (a, b)| larger(most, (a - b).abs()))
}

/// How many times the move from `before` to `now` can be repeated within the limits.
fn max_repeats(
    now: &[f64],
    before: &[f64],
    moved: f64,
    limits: impl Fn(usize) -> (f64, f64),
) -> f64 {
    let mut max_repeats = f64::INFINITY;
    for (var, (now, before)) in now.iter().zip(before).enumerate() {
        let (change, (least, most)) = (now - before, limits(var));
        if change.abs() > 1e-7 * moved {
            max_repeats = max_repeats.min((if change > 0.0 { most } else { least } - now) / change);
        }
    }
    max_repeats.max(0.0)
}
