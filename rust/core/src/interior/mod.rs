//! A primal-dual interior-point method with Mehrotra's and Gondzio's correctors, for one scenario,
//! a group of them, or the whole tree.
//!
//! [`Method`](method::Method) takes the steps, and `linalg::multifrontal` makes use of the tree.
//! There are two rules for when to stop: [`Solver`] answers an oracle's call from a warm start, and
//! [`Run`] follows the central path for as long as its caller finds no proof.

mod block;
mod curved;
mod form;
mod layout;
mod method;
mod newton;
mod parameters;
mod residuals;
mod run;
mod second_order;
mod solver;

pub use form::Form;
pub use layout::{Layout, Structure};
pub use run::Run;
pub use solver::Solver;

use self::residuals::Residuals;
use crate::linalg::Pattern;
use crate::lp::Outcome;

/// Minimise `cost·x + cost_weight·x·hessian·x / 2 + Σ weight·(x - center)² / 2` within the bounds.
/// Its numbers should be scaled to lie near 1.
pub struct Program<'a> {
    /// As in its [`Structure`], with the values of the matrix and of the hessian.
    pub matrix: &'a Pattern,
    pub entries: &'a [f64],
    pub squares: &'a [f64],
    pub cost_weight: f64,
    pub cost: &'a [f64],
    /// Both may be empty.
    pub weight: &'a [f64],
    pub center: &'a [f64],
    /// Of the columns, then the rows. A cone holds its rows' values less their lower bounds.
    pub lower: &'a [f64],
    pub upper: &'a [f64],
    /// By variable, or empty for all 1: its weight in the barrier. An unlikely node's costs are
    /// small, and a barrier of full weight would keep its decisions far from their optimum.
    pub importance: &'a [f64],
    /// The relative error allowed in the optimality conditions.
    pub accuracy: f64,
    /// Whether any feasible point is of use, so that a nearly optimal one will do if need be.
    pub is_lenient: bool,
    /// The sizes below which errors in the values, and in the costs, are not relative.
    pub floors: (f64, f64),
    /// The largest finite bound, and the largest cost.
    pub largest: (f64, f64),
}

impl Program<'_> {
    fn allowed_gap(&self, found: &Residuals) -> f64 {
        self.accuracy * (found.magnitude + self.floors.0 * self.floors.1)
    }

    /// What a point this large indicates.
    fn divergence(&self, found: &Residuals) -> Option<Outcome> {
        let is_endless = |size: f64| size > parameters::ENDLESS;
        match found.largest {
            [x, ..] if is_endless(x) => Some(Outcome::Unbounded),
            [.., y] if is_endless(y / self.largest.1) => Some(Outcome::Infeasible),
            _ => None,
        }
    }
}

/// An answer, in the form of Clarabel's.
#[derive(Clone, Default)]
pub struct Point {
    pub x: Vec<f64>,
    /// Of the columns' bounds, then the rows; positive at an upper bound.
    pub multipliers: Vec<f64>,
}

impl Point {
    pub fn is_empty(&self) -> bool {
        self.x.is_empty()
    }
}

/// The positive slack and multiplier with this difference and this product.
fn centred(difference: f64, product: f64) -> (f64, f64) {
    let larger = (difference.abs() + (difference * difference + 4.0 * product).sqrt()) / 2.0;
    if difference > 0.0 { (larger, product / larger) } else { (product / larger, larger) }
}
