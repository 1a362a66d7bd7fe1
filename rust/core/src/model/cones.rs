//! Cones, and the scales that their rows may take.
//!
//! In t >= x² or t <= log(w) the rows differ in size by nature, often by millions. One common
//! scale would hide the small ones in a solver's tolerance, so each cone is scaled by those of
//! its symmetries that let the rows differ.

use std::ops::Range;

#[derive(Clone, Copy, Debug)]
pub enum Cone {
    SecondOrder(usize),
    /// u·v >= |w|², with u and v not negative: a second-order cone's first two rows, replaced
    /// by their sum and their difference.
    Rotated(usize),
    /// y·exp(x / y - shift) <= z.
    Exponential(f64),
    Power(f64),
}

/// A relation among three variables' scale factors: the third's logarithm is the mean of the other
/// two's, weighted by `share` and `1 - share`.
pub(super) struct Tie {
    pub vars: [usize; 3],
    pub share: f64,
}

impl Cone {
    pub fn rows(self) -> usize {
        match self {
            Self::SecondOrder(rows) | Self::Rotated(rows) => rows,
            Self::Exponential(_) | Self::Power(_) => 3,
        }
    }

    pub fn is_second_order(self) -> bool {
        matches!(self, Self::SecondOrder(_) | Self::Rotated(_))
    }

    /// Of a cone that begins at this variable, the variables that must have one scale.
    pub(super) fn tied(self, start: usize) -> Range<usize> {
        match self {
            Self::SecondOrder(rows) => start..start + rows,
            Self::Exponential(_) => start..start + 2,
            Self::Rotated(_) | Self::Power(_) => start + 2..start + self.rows(),
        }
    }

    /// For an exponential cone this is only a first guess, since its shift takes up the rest.
    pub(super) fn tie(self, start: usize) -> Option<Tie> {
        let vars = [start, start + 1, start + 2];
        match self {
            Self::SecondOrder(_) => None,
            Self::Rotated(_) => Some(Tie { vars, share: 0.5 }),
            Self::Power(share) => Some(Tie { vars, share }),
            Self::Exponential(_) => Some(Tie { vars: [start, start, start + 2], share: 0.5 }),
        }
    }

    /// Adjusts its rows' scales, or itself, so that the scaled rows lie in it just when the
    /// original ones do.
    pub(crate) fn adopt(&mut self, scales: &mut [f64]) {
        match (*self, self.tie(0)) {
            (Self::Exponential(shift), _) => {
                *self = Self::Exponential(shift + (scales[2] / scales[1]).ln())
            }
            (_, Some(Tie { share, .. })) => {
                let scale = scales[0].powf(share) * scales[1].powf(1.0 - share);
                scales[self.tied(0)].fill(scale);
            }
            (_, None) => {}
        }
    }
}
