//! What a scenario's calls leave for later ones to start from.

use std::borrow::Cow;

use crate::interior;
use crate::lp::Basis;
use crate::model::Programs;
use crate::oracle::alm::Point;

/// The augmented Lagrangian method may take this many times the work of the simplex step before it.
const TRIAL: f64 = 4.0;
/// After it has taken more, the simplex method keeps the steps for this many times as much work.
const RESPITE: f64 = 4.0;

#[derive(Default)]
pub(super) struct Memory {
    /// From the latest step, for the augmented Lagrangian, simplex and interior-point methods.
    pub point: Point,
    pub basis: Basis,
    pub start: interior::Point,
    /// That step's values and slopes by listed variable, scaled.
    pub latest: Vec<(f64, f64)>,
    /// From the latest call that held the shared variables fixed.
    pub held: Basis,
    /// The work that a linear program's step may take by the augmented Lagrangian method. While it
    /// is negative, the simplex method's work pays it off.
    pub alm_allowance: f64,
    /// Whether another method has overrun its budget, so that the interior-point method goes first.
    pub prefers_interior: bool,
}

impl Memory {
    pub fn is_empty(&self) -> bool {
        self.point.is_empty() && self.basis.is_empty() && self.start.is_empty()
    }

    /// Starts from another member of the same family.
    pub fn inherit(&mut self, neighbour: &Self, programs: &Programs) {
        self.point.inherit(&neighbour.point, programs);
        self.basis.clone_from(&neighbour.basis);
        self.start.clone_from(&neighbour.start);
        self.latest.clone_from(&neighbour.latest);
        self.held.clone_from(&neighbour.held);
        self.alm_allowance = neighbour.alm_allowance;
        self.prefers_interior = neighbour.prefers_interior;
    }

    /// For a call that holds the shared variables, or for any other.
    pub fn start_basis(&self, holds: bool) -> Cow<'_, Basis> {
        if holds && !self.held.is_empty() {
            Cow::Borrowed(&self.held)
        } else if self.basis.is_empty() && !self.point.is_empty() {
            Cow::Owned(self.point.basis())
        } else {
            Cow::Borrowed(&self.basis)
        }
    }

    /// Takes note of a simplex step, and of whether the other method is likely to be faster.
    pub fn weigh_methods(&mut self, work: f64, is_promising: bool) {
        self.alm_allowance = match self.alm_allowance {
            debt if debt < 0.0 => (debt + work).min(0.0),
            _ if is_promising => TRIAL * work,
            _ => 0.0,
        };
    }

    pub fn give_up_alm(&mut self) {
        self.alm_allowance *= -RESPITE;
    }
}
