//! The warm oracle for linear and quadratic programs: the proximal augmented Lagrangian method of
//! QPALM. Each round is minimised by semismooth Newton steps, on a factor that is kept between
//! calls.

mod check;
mod extrapolation;
mod newton;
mod parameters;
mod point;
mod rules;

pub use point::Point;

use self::check::Check;
use self::extrapolation::Extrapolation;
use self::newton::Newton;
use self::parameters::*;
use self::rules::Rules;
use super::scaled::Scaled;
use super::{Kind, Outcome};
use crate::linalg::Analysis;
use crate::model::tolerances::EXTRA_ROUNDS;
use crate::{Result, Stop};

#[derive(Default)]
pub struct Solver {
    check: Check,
    newton: Newton,
    extrapolation: Extrapolation,
    work: f64,
}

impl Solver {
    /// Moves the point to the call's optimum, and returns the outcome with the duality gap.
    /// Only `Solved` is checked against the KKT conditions; the other outcomes are indications.
    pub fn solve(
        &mut self,
        call: &Scaled,
        analysis: &Analysis,
        point: &mut Point,
        most_work: f64,
        stop: &Stop,
    ) -> Result<(Outcome, f64)> {
        let vars = call.lower.len();
        if point.is_empty() {
            point.start_cold(vars);
        }
        let (mut ease, mut steps_left) =
            (self.prepare(call, analysis, point), MAX_STEPS.0 + MAX_STEPS.1 * vars);
        self.extrapolation.reset();
        let mut extra_rounds = 0;
        // Every call takes at least one round, or a move smaller than the tolerance would be lost.
        for round in 1..=MAX_ROUNDS {
            self.extrapolation.mark(point);
            let (sigma, delta) = (SIGMA / ease.0 * point.balance, DELTA * ease.1 * point.balance);
            let tolerance_share = if round < LATE_ROUND { SLACK.0 } else { SLACK.1 };
            self.newton.begin(
                call,
                point,
                &self.check.gradient,
                Rules::new(call, point, sigma, delta, tolerance_share),
            );
            let left = (&mut steps_left, most_work - self.work);
            let ended = self.newton.minimise(call, analysis, point, left, stop)?;
            self.work +=
                self.newton.take_work() + (3 * call.numbers.matrix.len() + 15 * vars + 500) as f64;
            let errors = self.check.run(call, analysis, point);
            if !ended || !errors.is_finite() {
                break;
            }
            if errors.are_met() {
                let hidden = self.check.hidden_gain(call, point);
                let is_last = extra_rounds == EXTRA_ROUNDS || round == MAX_ROUNDS;
                if hidden <= errors.allowed || is_last || call.kind == Kind::Ray {
                    point.is_current = call.kind == Kind::Step;
                    return Ok((Outcome::Solved, errors.gap + hidden));
                }
                extra_rounds += 1;
            }
            if ease != (1.0, 1.0) || errors.are_met() {
                ease = ((ease.0 / TIGHTENING).max(1.0), (ease.1 / TIGHTENING).max(1.0));
                self.extrapolation.reset();
                continue;
            }
            if let Some(outcome) = self.extrapolation.examine(call, point, &errors) {
                return Ok((outcome, errors.gap + self.check.hidden_gain(call, point)));
            }
            if self.extrapolation.jumped() {
                self.check.run(call, analysis, point);
            }
            if round % 4 == 3 && !BALANCE_RANGE.contains(&(errors.balance / point.balance)) {
                point.balance = errors.balance;
            }
        }
        Ok((Outcome::Failed, 0.0))
    }

    /// Computes the gradient at the point, and returns by how much to ease σ and δ at first.
    /// Far from the answer, gentle penalties let a Newton step change many constraints at once.
    fn prepare(&mut self, call: &Scaled, analysis: &Analysis, point: &mut Point) -> (f64, f64) {
        // Only a step, or a bound, has the same constraints as the step before.
        if std::mem::take(&mut point.is_current) && matches!(call.kind, Kind::Step | Kind::Bound) {
            self.check.price(call, point);
            return if call.kind == Kind::Bound { EASING_FOR_BOUND } else { (1.0, 1.0) };
        }
        let errors = self.check.run(call, analysis, point);
        let violation = errors.primal * call.accuracy;
        if std::mem::take(&mut point.is_vertex) && errors.is_finite() {
            point.balance = errors.balance;
            return EASING_AT_VERTEX;
        }
        if violation > FAR_VIOLATION { EASING_WHEN_FAR } else { (1.0, 1.0) }
    }

    pub fn take_work(&mut self) -> f64 {
        std::mem::take(&mut self.work)
    }
}
