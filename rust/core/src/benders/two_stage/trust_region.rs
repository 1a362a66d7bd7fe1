//! The box within which the master may move the first stage's state (Linderoth and Wright, 2003).

use crate::benders::parameters::LARGEST_BOX;
use crate::benders::parameters::trust_region::*;

pub struct TrustRegion {
    pub center: Vec<f64>,
    /// The objective there; infinite until it is known.
    pub value: f64,
    pub radius: f64,
    /// The steps since the last change that were worse than the centre.
    null_steps: u32,
}

impl TrustRegion {
    pub fn around(center: Vec<f64>, is_warm: bool) -> Self {
        let size = center.iter().fold(1.0, |most, x| x.abs().max(most));
        Self {
            center,
            value: f64::INFINITY,
            radius: if is_warm { WARM_RADIUS } else { FIRST_RADIUS } * size,
            null_steps: 0,
        }
    }

    fn distance(&self, state: &[f64]) -> f64 {
        state.iter().zip(&self.center).fold(0.0, |most, (a, b)| (a - b).abs().max(most))
    }

    /// Doubles the radius if the state lies on the box's edge, and returns whether it does.
    pub fn widen_at(&mut self, state: &[f64]) -> bool {
        let is_at_edge = self.distance(state) >= 0.99 * self.radius && self.radius <= LARGEST_BOX;
        self.radius *= if is_at_edge { 2.0 } else { 1.0 };
        is_at_edge
    }

    /// Moves to a state if it is better, and returns whether it is. `predicted` is the model's.
    pub fn judge(&mut self, state: Vec<f64>, value: f64, predicted: f64) -> bool {
        if value >= self.value {
            self.reject(&state, value, predicted);
            return false;
        }
        if self.value.is_finite() && self.value - value >= GOOD_STEP * (self.value - predicted) {
            self.widen_at(&state);
        }
        (self.center, self.value, self.null_steps) = (state, value, 0);
        true
    }

    /// Stays, after a state whose objective is at least `value`.
    pub fn reject(&mut self, state: &[f64], value: f64, predicted: f64) {
        let overshoot = (value - self.value) / (self.value - predicted);
        self.null_steps += u32::from(overshoot > 0.0);
        if overshoot > BAD_STEP || overshoot > 1.0 && self.null_steps >= NULL_STEPS {
            let step = self.distance(state).clamp(0.1 * self.radius, self.radius);
            let least = 1e-12 * self.center.iter().fold(1.0, |most, x| x.abs().max(most));
            (self.radius, self.null_steps) = ((step / overshoot.clamp(1.5, 4.0)).max(least), 0);
        }
    }
}
