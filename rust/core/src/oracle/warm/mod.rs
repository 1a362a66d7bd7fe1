//! The warm method for linear and quadratic programs: a proximal augmented Lagrangian whose
//! rounds are minimised by semismooth Newton steps on a factor that is kept between calls.

mod analysis;
mod check;
mod factor;
mod newton;
mod point;
mod stall;

pub use analysis::Analysis;
pub use point::Point;

use self::check::Check;
use self::newton::Newton;
use self::stall::Stall;
use super::Outcome;
use super::scaled::Scaled;
use crate::{Result, Stop};

const MOST_ROUNDS: usize = 60;

/// The penalty on the constraints, and the proximal weight that keeps the matrix regular.
#[derive(Clone, Copy)]
struct Penalties {
    sigma: f64,
    delta: f64,
}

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
        crate::count(0);
        if point.is_empty() {
            point.start_cold(call.lower.len());
        }
        let mut steps_left = 500 + 4 * call.lower.len();
        self.stall.reset();
        for round in 0..MOST_ROUNDS {
            let errors = self.check.run(call, point);
            self.work += (2 * call.numbers.matrix.len() + 8 * call.lower.len()) as f64;
            if !errors.is_finite() {
                break;
            }
            // Every call takes a round: else a step smaller than the tolerance would be lost.
            if round > 0 && errors.are_met() {
                return Ok((Outcome::Solved, errors.gap));
            }
            if round > 0
                && let Some(outcome) = self.stall.examine(call, point, &errors)
            {
                return Ok((outcome, errors.gap));
            }
            if self.stall.jumped() {
                self.check.run(call, point);
            }
            if round % 4 == 3 && !(0.03..30.0).contains(&(errors.balance / point.balance)) {
                point.balance = errors.balance;
            }
            let penalties = Penalties {
                sigma: crate::knob!("SIGMA", 1e5) * point.balance,
                delta: crate::knob!("DELTA", 1e-5) * point.balance,
            };
            self.stall.mark(point);
            crate::count(1);
            self.newton.begin(call, point, &self.check.gradient, penalties, &errors);
            let ended = self.newton.minimise(call, analysis, point, &mut steps_left, stop)?;
            self.work += self.newton.take_work();
            if !ended {
                break;
            }
        }
        Ok((Outcome::Failed, 0.0))
    }

    pub fn take_work(&mut self) -> f64 {
        std::mem::take(&mut self.work)
    }
}
