//! The automatic penalty: one weight 1/μ for each shared variable.

use super::{Residuals, Snapshot};
use crate::model::Sharing;

pub struct Penalty {
    /// The decisions (a node vector) and multipliers (a scenario vector) at the last change.
    x: Vec<f64>,
    u: Vec<f64>,
    due: u64,
}

impl Penalty {
    /// Weights under which moving the answers by their own size costs about as much as they do.
    pub fn initial(sharing: &Sharing, now: &Snapshot, units: &[f64], cost_unit: f64) -> Vec<f64> {
        let mut size = 0.0;
        sharing.each(|s, own, shared, _| {
            size += sharing.masses()[s] * (now.y[own] / units[shared]).powi(2)
        });
        let cost: f64 = sharing.masses().iter().zip(&now.magnitudes).map(|(m, c)| m * c).sum();
        let level = if size > 1e-12 && cost > 0.0 { cost / size } else { cost_unit };
        units.iter().map(|unit| crate::knob!("RHO0", 1.0) * level / (unit * unit)).collect()
    }

    pub fn new(sharing: &Sharing, now: &Snapshot, pass: u64) -> Self {
        let (x, u) = now.split(sharing);
        Self { x, u, due: pass + crate::knob!("FIRST", 3.0) as u64 }
    }

    pub fn is_due(&self, pass: u64) -> bool {
        pass >= self.due
    }

    /// Moves the weights towards the ratio of how far the multipliers and the decisions have
    /// come since the last change, and rewrites z so that both stay as they are.
    pub fn adapt(
        &mut self,
        sharing: &Sharing,
        now: &mut Snapshot,
        residuals: &Residuals,
        pass: u64,
    ) {
        let (x, u) = now.split(sharing);
        let (mut dual, mut primal) = (vec![0.0; x.len()], vec![0.0; x.len()]);
        let mut spread = vec![0.0; x.len()];
        let (mut x_size, mut u_size) = (0.0, 0.0);
        sharing.each(|s, own, shared, _| {
            let (mass, weight) = (sharing.masses()[s], now.weights[shared]);
            dual[shared] += mass * (u[own] - self.u[own]).powi(2) / weight;
            primal[shared] += mass * (x[shared] - self.x[shared]).powi(2) * weight;
            spread[shared] += mass * (now.y[own] - residuals.consensus[shared]).powi(2) * weight;
            x_size += mass * x[shared].powi(2) * weight;
            u_size += mass * u[own].powi(2) / weight;
        });
        let (all_dual, all_primal): (f64, f64) = (dual.iter().sum(), primal.iter().sum());
        let noise = 1e-20 * (x_size + u_size) + f64::MIN_POSITIVE;
        let most = crate::knob!("MOST", 10.0);
        let common = ((all_dual + noise) / (all_primal + noise) * crate::knob!("BIAS", 1.0))
            .powf(crate::knob!("POW", 0.25));
        let common = common.clamp(1.0 / most, most);
        for (k, weight) in now.weights.iter_mut().enumerate() {
            *weight *= common;
            let _ = k;
        }
        now.join(sharing, &x, &u);
        (self.x, self.u) = (x, u);
        self.due =
            pass + (pass / crate::knob!("DIV", 5.0) as u64).max(crate::knob!("GAP", 5.0) as u64);
    }
}
