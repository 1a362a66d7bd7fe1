//! The automatic penalty: one weight 1/μ for each shared variable.

use super::{Residuals, Snapshot};
use crate::model::Sharing;

/// The most by which one change may move the common weight.
const LONGEST_MOVE: f64 = 10.0;
/// How far it may go in all. Without a solution it would run off, and take the oracles with it.
const RANGE: f64 = 1e7;
/// A variable's own factor follows its own ratio to this power, forgets at this rate, and stays
/// within this range. The ratio of a single variable is too noisy to follow in full.
const OWN_POWER: f64 = 0.2;
const OWN_MEMORY: f64 = 0.8;
const OWN_RANGE: f64 = 100.0;
/// The factor on the common weight's target while only the bound is wanting. A softer penalty
/// trades disagreement, which no longer matters, for balance in the multipliers.
const FOR_THE_BOUND: f64 = 0.15;

pub struct Penalty {
    /// The decisions (a node vector) and multipliers (a scenario vector) at the last change.
    x: Vec<f64>,
    u: Vec<f64>,
    /// Each variable's factor on the common weight.
    own: Vec<f64>,
    /// The common weight, over the first one.
    level: f64,
    due: u64,
}

impl Penalty {
    /// Weights under which moving the answers by their own size costs about as much as they do.
    /// Scenarios that cost nothing alone tell no price; the data's units then give one.
    pub fn initial(sharing: &Sharing, now: &Snapshot, units: &[f64], cost_unit: f64) -> Vec<f64> {
        let (mut size, mut count) = (0.0, 0.0);
        sharing.each(|s, own, shared, _| {
            size += sharing.masses()[s] * (now.y[own] / units[shared]).powi(2);
            count += sharing.masses()[s];
        });
        let cost: f64 = sharing.masses().iter().zip(&now.magnitudes).map(|(m, c)| m * c).sum();
        let least = 0.1 * cost_unit / (size / count).sqrt().max(1.0);
        let level = if size > 1e-12 { least.max(cost / size) } else { cost_unit };
        units.iter().map(|unit| level / (unit * unit)).collect()
    }

    pub fn new(sharing: &Sharing, now: &Snapshot, pass: u64) -> Self {
        let (x, u) = now.split(sharing);
        Self { own: vec![1.0; x.len()], level: 1.0, x, u, due: pass + 3 }
    }

    pub fn is_due(&self, pass: u64) -> bool {
        pass >= self.due
    }

    /// Sets the weights by the ratio of how far the multipliers and the decisions have come
    /// since the last change, and rewrites z so that both stay as they are.
    pub fn adapt(
        &mut self,
        sharing: &Sharing,
        now: &mut Snapshot,
        residuals: &Residuals,
        pass: u64,
        bound_lags: bool,
    ) {
        let (x, u) = now.split(sharing);
        let (mut dual, mut primal) = (vec![0.0; x.len()], vec![0.0; x.len()]);
        let mut size = 0.0;
        sharing.each(|s, own, shared, _| {
            let (mass, weight) = (sharing.masses()[s], now.weights[shared]);
            dual[shared] += mass * (u[own] - self.u[own]).powi(2) / weight;
            primal[shared] += mass * (x[shared] - self.x[shared]).powi(2) * weight;
            size += mass * (x[shared].powi(2) * weight + u[own].powi(2) / weight);
        });
        // Once both have settled, the ratio would be one of rounding errors. This leaves it at 1.
        let noise = 1e-20 * size + f64::MIN_POSITIVE;
        let (all_dual, all_primal) =
            (dual.iter().sum::<f64>() + noise, primal.iter().sum::<f64>() + noise);
        let lean =
            if bound_lags && all_dual + all_primal > 4.0 * noise { FOR_THE_BOUND } else { 1.0 };
        let wanted = lean * (all_dual / all_primal).sqrt();
        // Scenarios that are far apart can show a ratio below 1 at any weight, however slight.
        let apart = residuals.primal > (3.0 * residuals.dual).max(0.2);
        let common = wanted.clamp(if apart { 2.0 } else { 1.0 / LONGEST_MOVE }, LONGEST_MOVE);
        let common = common.clamp(1.0 / (RANGE * self.level), RANGE / self.level);
        self.level *= common;
        let blur = 0.05 / dual.len() as f64;
        for (k, weight) in now.weights.iter_mut().enumerate() {
            let ratio = (dual[k] / all_dual + blur) / (primal[k] / all_primal + blur);
            let own = self.own[k].powf(OWN_MEMORY) * ratio.powf(OWN_POWER);
            let own = own.clamp(1.0 / OWN_RANGE, OWN_RANGE);
            *weight *= common * own / self.own[k];
            self.own[k] = own;
        }
        now.join(sharing, &x, &u);
        (self.x, self.u) = (x, u);
        // Changes grow ever rarer, and between them the method converges as with a fixed μ.
        let wait = (pass / 4).max(5);
        self.due =
            pass + if common.max(1.0 / common) < 0.99 * LONGEST_MOVE { wait } else { wait / 2 };
    }
}
