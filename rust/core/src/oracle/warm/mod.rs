//! The warm method for linear and quadratic programs: a proximal augmented Lagrangian whose
//! rounds are minimised by semismooth Newton steps on a factor that is kept between calls.

mod analysis;
mod check;

mod factor;
mod newton;
mod point;
mod rules;
mod stall;

pub use analysis::Analysis;
pub use point::Point;

use self::check::Check;
use self::newton::Newton;
use self::rules::Rules;
use self::stall::Stall;
use super::scaled::Scaled;
use super::{Kind, Outcome};
use crate::{Result, Stop};

/// The penalty on the constraints, and the proximal weight that keeps the matrix regular. Their
/// ratio is as large as a factor without pivoting can bear.
const SIGMA: f64 = 1e6;
const DELTA: f64 = 1e-5;
/// By how much eased penalties return to those with each round.
const TIGHTENING: f64 = 30.0;
const MOST_ROUNDS: usize = 60;

#[derive(Default)]
pub struct Workspace {
    check: Check,
    newton: Newton,
    stall: Stall,
    work: f64,
}

impl Workspace {
    /// Moves the point to the call's optimum, and returns the outcome with the duality gap.
    /// Only `Solved` is checked against the KKT conditions; the other outcomes are indications.
    pub fn solve(
        &mut self,
        call: &Scaled,
        analysis: &Analysis,
        point: &mut Point,
        stop: &Stop,
    ) -> Result<(Outcome, f64)> {
        let lines = call.lower.len();
        if point.is_empty() {
            point.start_cold(lines);
        }
        let (mut ease, mut steps_left) = (self.take_up(call, analysis, point), 500 + 4 * lines);
        self.stall.reset();
        // Every call takes a round: else a step smaller than the tolerance would be lost.
        for round in 1..=MOST_ROUNDS {
            self.stall.mark(point);
            let (sigma, delta) = (SIGMA / ease.0 * point.balance, DELTA * ease.1 * point.balance);
            // In late rounds the allowances themselves may be what keeps the check from passing.
            let lenience = if round < 6 { 0.1 } else { 0.003 };
            self.newton.begin(
                call,
                point,
                &self.check.gradient,
                Rules::new(call, point, sigma, delta, lenience),
            );
            let ended = self.newton.minimise(call, analysis, point, &mut steps_left, stop)?;
            self.work +=
                self.newton.take_work() + (3 * call.numbers.matrix.len() + 15 * lines + 500) as f64;
            let errors = self.check.run(call, analysis, point);
            if !ended || !errors.is_finite() {
                break;
            }
            if errors.are_met() {
                point.is_current = call.kind == Kind::Step;
                return Ok((Outcome::Solved, errors.gap));
            }
            if ease != (1.0, 1.0) {
                ease = ((ease.0 / TIGHTENING).max(1.0), (ease.1 / TIGHTENING).max(1.0));
                self.stall.reset();
                continue;
            }
            if let Some(outcome) = self.stall.examine(call, point, &errors) {
                return Ok((outcome, errors.gap));
            }
            if self.stall.jumped() {
                self.check.run(call, analysis, point);
            }
            if round % 4 == 3 && !(0.03..30.0).contains(&(errors.balance / point.balance)) {
                point.balance = errors.balance;
            }
        }
        Ok((Outcome::Failed, 0.0))
    }

    /// Computes the gradient at the point, and returns by how much to ease σ and δ at first.
    /// Far from the answer, gentle penalties change many sides a step and halve the steps.
    fn take_up(&mut self, call: &Scaled, analysis: &Analysis, point: &mut Point) -> (f64, f64) {
        // Only a step, or a bound, has the same constraints as the step before.
        if std::mem::take(&mut point.is_current) && matches!(call.kind, Kind::Step | Kind::Bound) {
            self.check.price(call, point);
            return if call.kind == Kind::Bound { (1e4, 1e4) } else { (1.0, 1.0) };
        }
        let violation = self.check.run(call, analysis, point).primal * call.accuracy;
        if violation > 1e-3 { (1e5, 1e3) } else { (1.0, 1.0) }
    }

    pub fn take_work(&mut self) -> f64 {
        std::mem::take(&mut self.work)
    }
}
