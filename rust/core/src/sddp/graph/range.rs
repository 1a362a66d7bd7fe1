//! The values that a state may take.

/// The lower and the upper bounds of a state.
#[derive(Clone)]
pub struct Range {
    pub sides: [Vec<f64>; 2],
    pub is_whole: Vec<bool>,
}

impl Range {
    pub fn empty(states: usize) -> Self {
        Self {
            sides: [vec![f64::INFINITY; states], vec![f64::NEG_INFINITY; states]],
            is_whole: vec![true; states],
        }
    }

    pub fn widen(&mut self, other: &Self) {
        let ([least, most], [lower, upper]) = (&mut self.sides, &other.sides);
        least.iter_mut().zip(lower).for_each(|(own, x)| *own = own.min(*x));
        most.iter_mut().zip(upper).for_each(|(own, x)| *own = own.max(*x));
        self.is_whole.iter_mut().zip(&other.is_whole).for_each(|(own, theirs)| *own &= theirs);
    }

    /// For each number of a state: 1 if it is whole and the highest, -1 if the lowest, and else 0.
    pub fn outward(&self, state: &[f64]) -> Vec<f64> {
        let way = |(k, &x): (usize, &f64)| match self.is_whole[k] {
            true if x + 1.0 > self.sides[1][k] => 1.0,
            true if x - 1.0 < self.sides[0][k] => -1.0,
            _ => 0.0,
        };
        state.iter().enumerate().map(way).collect()
    }
}
