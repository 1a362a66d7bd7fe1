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
use super::scaled::Scaled;
use super::{Kind, Outcome};
use crate::{Result, Stop};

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
        crate::count(0);
        if point.is_empty() {
            point.start_cold(call.lower.len());
        }
        let mut steps_left = 500 + 4 * call.lower.len();
        self.stall.reset();
        // Only a step, or a bound, has the same constraints as the step before.
        let mut ease = (1.0, 1.0);
        if std::mem::take(&mut point.is_current) && matches!(call.kind, Kind::Step | Kind::Bound) {
            self.check.price(call, point);
            if call.kind == Kind::Bound {
                ease = (crate::knob!("BS0", 1e4), crate::knob!("BD0", 1e4));
            }
        } else {
            let errors = self.check.run(call, analysis, point);
            if errors.primal * call.feasibility > crate::knob!("VIOL", 1e-3) {
                ease = (crate::knob!("S0", 1e5), crate::knob!("D0", 1e3));
            }
        }
        // Every call takes a round: else a step smaller than the tolerance would be lost.
        for round in 1..=MOST_ROUNDS {
            crate::count(1);
            self.stall.mark(point);
            let (sigma, delta) =
                (crate::knob!("SIGMA", 1e6) / ease.0, crate::knob!("DELTA", 1e-5) * ease.1);
            let easing = ease != (1.0, 1.0);
            ease = (
                (ease.0 / crate::knob!("SG", 30.0)).max(1.0),
                (ease.1 / crate::knob!("SG", 30.0)).max(1.0),
            );
            self.newton.begin(
                call,
                point,
                &self.check.gradient,
                sigma * point.balance,
                delta * point.balance, if round < 6 { 0.1 } else { 0.003 },
            );
            let ended = self.newton.minimise(call, analysis, point, &mut steps_left, stop)?;
            self.work += self.newton.take_work()
                + (3 * call.numbers.matrix.len() + 15 * call.lower.len() + 500) as f64;
            let errors = self.check.run(call, analysis, point);
            if !ended || !errors.is_finite() {
                break;
            }
            if round > 20 && crate::knob!("WHY", 0.0) > 1.0 {
                eprintln!(
                    "  r{round} {:?} left {steps_left} p {:.3e} d {:.3e} g {:.3e} bal {:.1e} j {}",
                    call.kind,
                    errors.primal,
                    errors.dual,
                    errors.duality,
                    point.balance,
                    self.stall.jumped()
                );
            }
            if errors.are_met() {
                point.is_current = call.kind == Kind::Step;
                return Ok((Outcome::Solved, errors.gap));
            }
            if easing {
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
        if crate::knob!("WHY", 0.0) > 0.0 {
            let e = self.check.run(call, analysis, point);
            eprintln!(
                "fail {:?} steps_left {steps_left} p {:.1e} d {:.1e} g {:.1e} bal {:.1e} {:.1e}",
                call.kind, e.primal, e.dual, e.duality, point.balance, e.balance
            );
        }
        Ok((Outcome::Failed, 0.0))
    }

    pub fn take_work(&mut self) -> f64 {
        std::mem::take(&mut self.work)
    }
}
