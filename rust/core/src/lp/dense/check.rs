//! The optimality conditions, computed afresh from the program's numbers.

use multiversion::multiversion;

use super::parameters::*;
use super::{Dense, Scratch};
use crate::linalg::dense::{self, larger, smaller};
use crate::lp::bordered::Bordered;
use crate::model::tolerances::{FARTHEST_UNIT, NOISE, ROUNDING};

impl Dense {
    /// After [`solve`](Self::solve): the lower bound that the prices prove, by weak duality. It
    /// stays one, with the reduced costs for slopes, as fixed columns move. None unless it is close
    /// to the objective and the active rows hold; the next call then starts from a new inverse.
    pub fn bound(&mut self, lp: &Bordered, scratch: &mut Scratch) -> Option<f64> {
        scratch.work += 20 + lp.entries.len() + self.values.len();
        let found = if self.has_strayed { None } else { bound(self, lp) };
        if found.is_none() {
            self.needs_inverse |= !self.has_strayed;
            (self.needs_prices, self.has_strayed) = (true, false);
            self.refresh(lp);
        }
        found
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn bound(own: &mut Dense, lp: &Bordered) -> Option<f64> {
    let (n, first, mut largest_price) = (lp.cost.len(), lp.first_dense(), 0.0);
    for var in own.active.iter().map(|&var| var as usize) {
        let (value, size) = if var < first {
            lp.shape.rows.dot_and_size(var - n, &lp.entries, &own.values)
        } else {
            let row = lp.dense_row(var);
            (dense::dot(row, &own.values), dense::sum(row, &own.values, |a, b| (a * b).abs()))
        };
        own.values[var] = value;
        if (value - own.rests[var]).abs() > 0.1 * ACCURACY * (1.0 + size) {
            return None;
        }
        largest_price = larger(largest_price, own.reduced[var].abs());
    }
    own.reduce_costs(lp);
    let negligible = 10.0 * DUAL + 10.0 * NOISE * largest_price;
    let count = own.values.len();
    let (lower, upper, reduced) = (&lp.lower[..count], &lp.upper[..count], &own.reduced[..count]);
    let term = |var: usize| {
        let (x, slope) = (own.values[var], reduced[var]);
        let room = if slope > 0.0 { x - lower[var] } else { upper[var] - x };
        // A slope that is mere rounding is charged over about the variable's own size.
        let most = if slope.abs() <= negligible { FARTHEST_UNIT + x.abs() } else { f64::INFINITY };
        slope.abs() * smaller(room, most)
    };
    let mut gaps = [0.0; 4];
    for block in 0..count / 4 {
        gaps = std::array::from_fn(|lane| gaps[lane] + term(4 * block + lane));
    }
    let gap = gaps.iter().sum::<f64>() + (count / 4 * 4..count).map(term).sum::<f64>();
    let objective = dense::dot(&lp.cost, &own.values);
    let magnitude = dense::sum(&lp.cost, &own.values, |a, b| (a * b).abs());
    let is_close = gap.abs() <= ACCURACY * (magnitude + 1.0) && magnitude.is_finite();
    is_close.then_some(objective - gap - ROUNDING * magnitude)
}
