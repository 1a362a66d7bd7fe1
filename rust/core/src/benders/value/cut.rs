//! Cuts.

use std::sync::Arc;

use super::cut_duals::{CutDuals, Parts};
use crate::linalg::dense;

/// An affine function of a state. An optimality cut is nowhere above a node's value, and a
/// feasibility cut is at most 0 wherever the node is feasible.
#[derive(Clone, Debug, Default)]
pub struct Cut {
    pub constant: f64,
    pub slope: Vec<f64>,
    pub duals: Option<Arc<CutDuals>>,
}

/// An aggregate cut: those of several nodes, weighted by their probabilities and summed.
pub struct AggregateCut {
    pub sum: Cut,
    /// The nodes' own slopes, end to end. Empty unless duals are wanted.
    pub slopes: Vec<f64>,
    /// Their probabilities and duals, if each has them.
    pub parts: Option<Parts>,
}

/// To a node among some [`Stores`](super::Stores).
#[derive(Clone, Copy, Debug)]
pub struct Edge {
    pub child: usize,
    pub probability: f64,
}

/// The values that one number of a state can take.
#[derive(Clone, Copy)]
pub struct Domain {
    pub lower: f64,
    pub upper: f64,
    pub is_whole: bool,
}

impl Cut {
    pub fn new(constant: f64, slope: Vec<f64>) -> Self {
        Self { constant, slope, duals: None }
    }

    /// The one with this value at this state, lowered by the error of rounding.
    pub fn through(value: f64, slope: Vec<f64>, state: &[f64]) -> Self {
        let size = value.abs() + dense::sum(&slope, state, |a, b| (a * b).abs());
        Self::new(value - dense::dot(&slope, state) - 2.0 * f64::EPSILON * size, slope)
    }

    pub fn at(&self, state: &[f64]) -> f64 {
        self.constant + dense::dot(&self.slope, state)
    }

    /// Of a cut on binary states: the one that is higher by `gain` at this state, and no higher at
    /// any other. It is the cut of Laporte and Louveaux (1993), on top of this one.
    pub fn lifted(&self, state: &[f64], gain: f64) -> Self {
        let slope = self.slope.iter().zip(state).map(|(a, x)| a + gain * (2.0 * x - 1.0));
        Self::through(self.at(state) + gain, slope.collect(), state)
    }

    /// Its least and its greatest value over a box.
    pub fn range(&self, domain: &[Domain]) -> (f64, f64) {
        let terms = self.slope.iter().zip(domain).filter(|(a, _)| **a != 0.0);
        terms.fold((self.constant, self.constant), |(least, most), (a, range)| {
            let (one, other) = (a * range.lower, a * range.upper);
            (least + one.min(other), most + one.max(other))
        })
    }

    /// Coefficient tightening. Where one step of an integer takes it from its greatest value to
    /// below a `floor` that holds anyway, the step need only reach that floor.
    pub fn tighten(&mut self, domain: &[Domain], floor: f64) {
        let step = self.range(domain).1 - floor;
        for (a, range) in self.slope.iter_mut().zip(domain) {
            if range.is_whole && step > 0.0 && a.abs() > 1.001 * step {
                let (new, top) =
                    (step.copysign(*a), if *a > 0.0 { range.upper } else { range.lower });
                self.constant += (*a - new) * top - 4.0 * f64::EPSILON * (*a * top).abs();
                *a = new;
            }
        }
    }

    /// Whether it is parallel to the other and nowhere below it, so that the other adds nothing.
    pub fn covers(&self, other: &Self) -> bool {
        self.constant >= other.constant && self.slope == other.slope
    }

    /// Of a feasibility cut: its value, if that is more than rounding explains.
    pub fn violation(&self, state: &[f64]) -> Option<f64> {
        let size = self.constant.abs() + dense::sum(&self.slope, state, |a, b| (a * b).abs());
        Some(self.at(state)).filter(|&value| value > 1e-13 * size)
    }
}
