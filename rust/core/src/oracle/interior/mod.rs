//! The warm oracle for cones: Mehrotra's primal-dual interior-point method, started on the central
//! path near the previous answer.

mod curved;
mod iterate;
mod layout;
mod newton;
mod parameters;
mod second_order;

pub use layout::Layout;

use self::iterate::Iterate;
use self::newton::Newton;
use self::parameters::*;
use super::Outcome;
use super::scaled::Scaled;
use crate::linalg::dense::{dot, larger, reduce};
use crate::model::tolerances::EXTRA_ROUNDS;
use crate::{Result, Stop};

/// An earlier answer, in the form of Clarabel's.
#[derive(Clone, Default)]
pub struct Start {
    pub x: Vec<f64>,
    /// Of the columns' bounds, then the rows; positive at an upper bound.
    pub multipliers: Vec<f64>,
}

impl Start {
    pub fn is_empty(&self) -> bool {
        self.x.is_empty()
    }
}

#[derive(Default)]
pub struct Solver {
    /// The answer of the latest call that was solved.
    pub answer: Start,
    point: Iterate,
    newton: Newton,
    work: f64,
}

/// The positive slack and multiplier with this difference and this product.
fn centred(difference: f64, product: f64) -> (f64, f64) {
    let larger = (difference.abs() + (difference * difference + 4.0 * product).sqrt()) / 2.0;
    if difference > 0.0 { (larger, product / larger) } else { (product / larger, larger) }
}

impl Solver {
    /// Returns the outcome with the duality gap. Only `Solved` is checked against the KKT
    /// conditions; the other outcomes are indications.
    pub fn solve(
        &mut self,
        call: &Scaled,
        layout: &Layout,
        start: &Start,
        stop: &Stop,
    ) -> Result<(Outcome, f64)> {
        self.newton.regularisation = REGULARISATION[0];
        let found = self.attempt(call, layout, start, stop)?;
        if found.0 != Outcome::Failed {
            return Ok(found);
        }
        self.newton.regularisation = REGULARISATION[1];
        self.attempt(call, layout, &Start::default(), stop)
    }

    fn attempt(
        &mut self,
        call: &Scaled,
        layout: &Layout,
        start: &Start,
        stop: &Stop,
    ) -> Result<(Outcome, f64)> {
        let n = call.programs.columns();
        if !self.point.load(call, layout, start) {
            return Ok((Outcome::Infeasible, 0.0));
        }
        if start.is_empty() {
            self.start_cold(call, layout);
        } else {
            self.start_warm(call, layout, start);
        }
        let (mut least, mut gap, mut since) = (f64::INFINITY, 0.0, 0);
        let (mut outcome, mut least_mu) = (Outcome::Failed, f64::INFINITY);
        let mut rescues = if start.is_empty() { 0 } else { MAX_RESCUES };
        let mut extra_rounds = 0;
        for iteration in 0..MAX_ITERATIONS {
            stop.check()?;
            let errors = self.point.measure(call, layout);
            let error = errors.primal.max(errors.dual).max(errors.duality);
            let [x, y] = [&self.point.values[..n], &self.point.multipliers[..]];
            if !(errors.primal + errors.dual + errors.duality).is_finite() {
                break;
            }
            let largest = |v: &[f64]| reduce(v, v, |v, _| v.abs(), larger);
            let is_better =
                if least <= 1.0 { error <= 1.0 && errors.gap < gap } else { error < least };
            if is_better && largest(&self.point.values) < FAR {
                since = if error < 0.9 * least { iteration } else { since };
                (least, gap) = (error, errors.gap);
                if error <= ALLOWANCE {
                    self.answer.x.clear();
                    self.answer.x.extend((0..n).map(|j| call.clamped(j, x[j])));
                    self.answer.multipliers.clone_from(&self.point.multipliers);
                }
            }
            if largest(x) > ENDLESS || largest(y) > ENDLESS * call.programs.largest_cost {
                outcome =
                    if largest(x) > ENDLESS { Outcome::Unbounded } else { Outcome::Infeasible };
                break;
            }
            let is_over = match least <= 1.0 || error <= 1.0 {
                true => errors.range <= 1.0 || extra_rounds == EXTRA_ROUNDS,
                false => iteration >= since + if least <= ALLOWANCE { 2 } else { PATIENCE },
            };
            if is_over {
                break;
            }
            extra_rounds += usize::from(least <= 1.0 || error <= 1.0);
            let length = self.step(call, layout, 0.1 * errors.aim);
            // A point that is too near the boundary for its residuals can only creep.
            if length < JAMMED && errors.primal.max(errors.dual) > ALLOWANCE && rescues > 0 {
                (rescues, since) = (rescues - 1, iteration);
                self.point.measure(call, layout);
                self.point.centre(n, INFLATION * self.point.mu());
                least_mu = f64::INFINITY;
            } else if self.point.mu() < 0.7 * least_mu && least > ALLOWANCE {
                (least_mu, since) = (self.point.mu(), iteration);
            }
        }
        Ok((if least <= ALLOWANCE { Outcome::Solved } else { outcome }, gap))
    }

    pub fn take_work(&mut self) -> f64 {
        std::mem::take(&mut self.work)
    }

    /// Returns the length. The complementarity does not aim below `floor`, where it would only
    /// spoil the factor.
    fn step(&mut self, call: &Scaled, layout: &Layout, floor: f64) -> f64 {
        let (Self { point, newton, .. }, analysis) = (&mut *self, &layout.analysis);
        newton.factorise(call, layout, point);
        newton.solve(layout, point, None);
        let (mu, length) = (point.mu(), newton.blockage(point).max(1.0).recip());
        let cross = dot(&newton.ds, &newton.dz) * length * length / point.degree();
        let centring = (1.0 - length + cross / mu.max(f64::MIN_POSITIVE)).clamp(0.0, 1.0).powi(3);
        // After a short predictor its second-order terms say little.
        let share = if length < JAMMED { length } else { 1.0 };
        newton.solve(layout, point, Some(((centring * mu).max(floor.min(mu)), share)));
        let blockage = newton.blockage(point);
        let part = STEP_SHARE.0 + (STEP_SHARE.1 - STEP_SHARE.0) * length;
        let length = (part / blockage).min(1.0);
        newton.advance(layout, point, length);
        self.work += analysis.factor_work
            + 2.0 * analysis.solve_work
            + (6 * layout.matrix.count() + 30 * call.lower.len() + 40 * point.s.len()) as f64;
        length
    }

    /// From the end of a full Newton step, which gives the point its proper size.
    fn start_cold(&mut self, call: &Scaled, layout: &Layout) {
        let (Self { point, newton, .. }, n) = (self, call.programs.columns());
        point.centre(n, 1.0);
        point.measure(call, layout);
        newton.factorise(call, layout, point);
        newton.solve(layout, point, None);
        let arguments: Vec<f64> =
            point.curved.iter().flat_map(|cone| point.s[cone.slacks()].to_vec()).collect();
        newton.advance(layout, point, 1.0);
        point.s[point.sides.len()..point.scalars].copy_from_slice(&arguments);
        let worst = point.s[..point.scalars]
            .iter()
            .chain(&point.z[..point.scalars])
            .fold(1.0, |most, &v| larger(most, -v));
        point.measure(call, layout);
        point.centre(n, (worst * worst).min(1e12));
    }

    /// The more the call differs from the one that `start` answered, the deeper inside it begins.
    fn start_warm(&mut self, call: &Scaled, layout: &Layout, start: &Start) {
        let (point, n) = (&mut self.point, call.programs.columns());
        point.centre(n, 1e-14);
        let errors = point.measure(call, layout);
        let x = &point.values[..n];
        let moved = reduce(x, &start.x, |x, start| (x - start).abs(), larger);
        let pushed =
            reduce(&point.gradient, call.weight, |g, w| g.abs() / w.max(1.0).sqrt(), larger);
        let change = moved.max(pushed).max(errors.primal * call.accuracy);
        let mu = WARM_START.0 * change.powf(WARM_START.1);
        point.centre(n, mu.min(1.0).max(errors.aim));
    }
}
