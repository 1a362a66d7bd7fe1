//! The duals behind a cut, with which it can be moved to other right-hand sides.
//!
//! Multipliers stay feasible for the dual when only the sides change. A cut's slope then stays too,
//! and its constant is linear in its node's sides and in the constants of the cuts below it.

use std::sync::Arc;

/// Other cuts, each with its weight.
pub type Parts = Vec<(f64, Arc<CutDuals>)>;

/// `constant = rest + Σ multiplier·side + Σ weight·(a part's constant)`.
#[derive(Debug, Default)]
pub struct CutDuals {
    /// The stage and the node whose sides these are.
    pub node: (u32, u32),
    pub constant: f64,
    pub rest: f64,
    /// Constraints with their multipliers, positive for the lower side.
    pub sides: Vec<(u32, f64)>,
    pub parts: Parts,
}

impl CutDuals {
    /// Of a weighted mean of cuts.
    pub fn mean(parts: &Parts, total: f64) -> Arc<Self> {
        if let [(_, only)] = &parts[..] {
            return only.clone();
        }
        let parts: Parts =
            parts.iter().map(|(weight, part)| (weight / total, part.clone())).collect();
        let constant = parts.iter().map(|(weight, part)| weight * part.constant).sum();
        Arc::new(Self { constant, parts, ..Self::default() })
    }

    /// The constant and the size of its terms, given the side on which each multiplier acts.
    pub fn sum(&self, side: impl Fn(u32, f64) -> f64) -> (f64, f64) {
        let terms = (self.sides.iter().map(|&(k, y)| y * side(k, y)))
            .chain(self.parts.iter().map(|(weight, part)| weight * part.constant));
        terms
            .fold((self.rest, self.rest.abs()), |(sum, size), term| (sum + term, size + term.abs()))
    }
}
