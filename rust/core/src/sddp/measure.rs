//! The risk measure that applies wherever chance moves.

/// `1 - weight` times the mean, plus `weight` times the mean of the worst `1 - level` share.
#[derive(Clone, Copy, Default)]
pub struct Measure {
    pub level: f64,
    pub weight: f64,
}

impl Measure {
    pub fn is_neutral(self) -> bool {
        self.weight == 0.0 || self.level == 0.0
    }

    /// Turns probabilities into those under which the mean is the measure. `worst_first` is the
    /// order of the values.
    pub(super) fn reweigh(self, probabilities: &mut [f64], worst_first: &[usize]) {
        let mut left = 1.0 - self.level;
        for &k in worst_first {
            let inside = probabilities[k].min(left);
            left -= inside;
            probabilities[k] *= 1.0 - self.weight;
            probabilities[k] += self.weight * inside / (1.0 - self.level);
        }
    }

    /// Empty for the mean, which needs no order.
    pub(super) fn worst_first(self, values: &[f64]) -> Vec<usize> {
        let mut order: Vec<_> = (0..if self.is_neutral() { 0 } else { values.len() }).collect();
        order.sort_by(|&a, &b| values[b].total_cmp(&values[a]));
        order
    }

    /// An infinite value counts whatever its probability, since it stands for infeasibility.
    pub(super) fn of(self, values: &[f64], probabilities: &[f64]) -> f64 {
        if values.contains(&f64::INFINITY) {
            return f64::INFINITY;
        }
        let mut weights = probabilities.to_vec();
        self.reweigh(&mut weights, &self.worst_first(values));
        weights.iter().zip(values).filter(|(weight, _)| **weight > 0.0).map(|(p, v)| p * v).sum()
    }
}
