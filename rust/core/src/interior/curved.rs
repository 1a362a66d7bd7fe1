//! Exponential and power cones, as smooth constraints w <= G(p, q) with G concave and homogeneous.
//!
//! A cone is known by the slacks p, q and G - w, and for a power cone also G + w. Each is an
//! ordinary nonnegative number with a multiplier. The cone's point and its dual are functions of
//! those, and so lie in their cones exactly.

use crate::model::Cone;

#[derive(Clone, Copy)]
pub struct Curved {
    pub cone: Cone,
    /// Its place among its span's cones.
    pub number: usize,
    /// The rows of w, p and q.
    pub rows: [usize; 3],
    /// The place of its first slack.
    pub first: usize,
    /// Newton's equations are diagonal in three combinations of the rows' changes. These are the
    /// combinations, their stiffnesses, and each slack's change in terms of them.
    pub mixes: [[f64; 3]; 3],
    pub stiffness: [f64; 3],
    pub slopes: [[f64; 3]; 4],
}

impl Curved {
    pub fn new(cone: Cone, number: usize, row: usize, first: usize) -> Self {
        let rows = if let Cone::Power(_) = cone {
            [row + 2, row, row + 1]
        } else {
            [row, row + 1, row + 2]
        };
        Self {
            cone,
            number,
            rows,
            first,
            mixes: [[0.0; 3]; 3],
            stiffness: [0.0; 3],
            slopes: [[0.0; 3]; 4],
        }
    }

    pub fn slacks(&self) -> std::ops::Range<usize> {
        self.first..self.first + if let Cone::Power(_) = self.cone { 4 } else { 3 }
    }

    /// G, its two derivatives, and the c in its hessian -c·(1/p, -1/q)(1/p, -1/q)ᵀ.
    fn surface(&self, p: f64, q: f64) -> [f64; 4] {
        match self.cone {
            Cone::Power(share) => {
                let value = q * (p / q).powf(share);
                [value, share * value / p, (1.0 - share) * value / q, share * (1.0 - share) * value]
            }
            Cone::Exponential(shift) => {
                let log = (q / p).ln() + shift;
                [p * log, log - 1.0, p / q, p]
            }
            _ => unreachable!("second-order cones have their own scaling"),
        }
    }

    /// The values and the multipliers of the three rows. A power cone's two upper slacks are first
    /// made to agree with p and q.
    pub fn point(&self, s: &mut [f64], z: &[f64]) -> [[f64; 3]; 2] {
        let [value, by_p, by_q, _] = self.surface(s[0], s[1]);
        if let [_, _, above, below] = s {
            let factor = 2.0 * value / (*above + *below);
            (*above, *below) = (factor * *above, factor * *below);
        }
        let other = z.get(3).unwrap_or(&0.0);
        let both = z[2] + other;
        [[value - s[2], s[0], s[1]], [z[2] - other, -both * by_p - z[0], -both * by_q - z[1]]]
    }

    /// Slacks and multipliers on the central path near these values and multipliers of the rows.
    pub fn start(&self, [w, p, q]: [f64; 3], y: [f64; 3], mu: f64, s: &mut [f64], z: &mut [f64]) {
        let (p, q) = (p.max(1e-3 * mu), q.max(1e-3 * mu));
        (s[0], s[1]) = (p.max(mu / (y[1].abs() + mu.sqrt())), q.max(mu / (y[2].abs() + mu.sqrt())));
        let value = self.surface(s[0], s[1])[0];
        s[2] = super::centred(value - w - y[0].max(0.0), mu).0;
        if s.len() == 4 {
            s[3] = super::centred(value + w + y[0].min(0.0), mu).0;
            // G must be the mean of the two.
            let factor = ((s[2] + s[3]) / (2.0 * value)).max(1.0);
            (s[0], s[1]) = (factor * s[0], factor * s[1]);
        }
        z.iter_mut().zip(&*s).for_each(|(z, s)| *z = mu / s);
    }

    pub fn linearise(&mut self, s: &[f64], z: &[f64]) {
        let (p, q) = (s[0], s[1]);
        let [_, by_p, by_q, bend] = self.surface(p, q);
        let (above, below) = (z[2] / s[2], z.get(3).map_or(0.0, |z| z / s[3]));
        let (bend, both) = (bend * z[2..].iter().sum::<f64>(), above + below);
        let (lean, pinch) = ((above - below) / both, 4.0 * above * below / both);
        // In p and q the stiffness is a sum of four squares. So is its determinant, by
        // Cauchy-Binet.
        let (in_p, in_q) = (z[0] / p + bend / (p * p), z[1] / q + bend / (q * q));
        let first = in_p + pinch * by_p * by_p;
        let determinant = z[0] / p * (in_q + pinch * by_q * by_q)
            + z[1] / q * (bend / (p * p) + pinch * by_p * by_p)
            + bend * pinch * (by_q / p + by_p / q).powi(2);
        let tilt = (pinch * by_p * by_q - bend / (p * q)) / first;
        self.mixes = [[1.0, -lean * by_p, -lean * by_q], [0.0, 1.0, tilt], [0.0, 0.0, 1.0]];
        self.stiffness = [both, first, determinant / first];
        let upper = |sign: f64, share: f64| [sign, share * by_p, share * (by_q - tilt * by_p)];
        let shares = (2.0 * below / both, 2.0 * above / both);
        self.slopes =
            [[0.0, 1.0, -tilt], [0.0, 0.0, 1.0], upper(-1.0, shares.0), upper(1.0, shares.1)];
    }

    /// By how much a point lies outside the cone, or more.
    pub fn violation(&self, [w, p, q]: [f64; 3]) -> f64 {
        let value = self.surface(p.max(1e-100), q.max(1e-100))[0];
        let w = if let Cone::Power(_) = self.cone { w.abs() } else { w };
        (w - value).max(-p).max(-q)
    }
}
