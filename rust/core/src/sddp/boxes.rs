//! The box within which a node is solved while its cuts leave it unbounded.
//!
//! Each such solve is followed by a pass from the box's edge. The box grows once those passes stop
//! raising the node's objective. If that happens in the largest, the problem is unbounded.

use super::parameters::{BOX_GAIN, BOX_GROWTH, BOX_PATIENCE, FIRST_BOX, LARGEST_BOX, MOST_BOXED};
use crate::{Error, Result};

#[derive(Clone, Copy)]
pub(super) struct Confinement {
    pub size: f64,
    /// The objective when it last moved, and the solves since.
    objective: f64,
    idle: usize,
    solves: usize,
}

impl Default for Confinement {
    fn default() -> Self {
        Self { size: FIRST_BOX, objective: f64::NAN, idle: 0, solves: 0 }
    }
}

impl Confinement {
    /// After a solve within the box. True if the problem is unbounded.
    pub fn note(&mut self, objective: f64, states: usize) -> Result<bool> {
        let is_idle = (objective - self.objective).abs() <= BOX_GAIN * objective.abs();
        (self.objective, self.idle) =
            if is_idle { (self.objective, self.idle + 1) } else { (objective, 0) };
        if self.size < LARGEST_BOX && self.idle > states {
            (self.size, self.idle) = (LARGEST_BOX.min(BOX_GROWTH * self.size), 0);
        }
        let patience = BOX_PATIENCE * (states + 5);
        self.solves += 1;
        match self.solves > MOST_BOXED * patience {
            true => Err(Error::Solve("no cut bounds the program".into())),
            false => Ok(self.idle > patience),
        }
    }
}
