//! How far the scenarios' latest answers are from a solution.

use super::Snapshot;
use crate::model::Sharing;

#[derive(Clone, Debug, Default)]
pub struct Residuals {
    /// The bundle averages of the answers and of their slopes, as node vectors.
    pub consensus: Vec<f64>,
    pub imbalance: Vec<f64>,
    /// The expected cost of the answers.
    pub objective: f64,
    /// The same plus the multipliers times their disagreement: the optimum, to second order.
    pub estimate: f64,
    /// The size of the terms that make up the estimate.
    pub magnitude: f64,
    /// The disagreement, over the size of the answers.
    pub primal: f64,
    /// The slopes' average, over their size. Neither residual depends on the size of μ, so a
    /// stiff penalty that freezes the answers does not make them look converged.
    pub dual: f64,
    /// Both together, in the norm in which the method contracts.
    pub fixed_point: f64,
}

impl Residuals {
    /// `scales` (a node vector) and `cost_scale` give floors to the denominators, for a solution
    /// that is zero.
    pub fn of(sharing: &Sharing, now: &Snapshot, scales: &[f64], cost_scale: f64) -> Self {
        let (consensus, imbalance) = (sharing.average(&now.y), sharing.average(&now.slope));
        let (mut spread, mut answers, mut slopes, mut drift) = (0.0, 0.0, 0.0, 0.0);
        let (mut priced, mut terms, mut least) = (0.0, 0.0, 0.0);
        let masses = sharing.masses();
        sharing.each(|scenario, own, shared, _| {
            let (mass, weight) = (masses[scenario], now.weights[shared]);
            let (y, slope, off) = (now.y[own], now.slope[own], now.y[own] - consensus[shared]);
            let (stiff, soft) = (mass * weight, mass / weight);
            spread += stiff * off * off;
            answers += stiff * y * y;
            least += stiff * scales[shared] * scales[shared];
            slopes += soft * slope * slope;
            drift += soft * imbalance[shared] * imbalance[shared];
            priced += mass * slope * off;
            terms += mass * (slope * y).abs();
        });
        let (objective, magnitude) =
            (sharing.tree.mean(&now.costs), sharing.tree.mean(&now.magnitudes));
        let size = answers.max(1e-12 * least).sqrt().max(f64::MIN_POSITIVE);
        // Capped, since a large constant in the objective says nothing about the multipliers' size.
        let cost =
            objective.abs().max(1e-3 * magnitude).clamp(1e-9 * cost_scale, 10.0 * cost_scale);
        let price = slopes.sqrt().max(cost / size);
        Self {
            consensus,
            imbalance,
            objective,
            estimate: objective + priced,
            magnitude: magnitude + terms,
            primal: spread.sqrt() / size,
            dual: drift.sqrt() / price,
            fixed_point: (spread + drift).sqrt(),
        }
    }

    pub fn worst(&self) -> f64 {
        self.primal.max(self.dual)
    }
}
