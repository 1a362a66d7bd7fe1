//! The order in which scenarios are drawn. The k-th draw depends on the seed and on k alone,
//! so threads need share nothing but a counter.

use rand::SeedableRng;
use rand_distr::Distribution;
use rand_distr::weighted::WeightedAliasIndex;
use rand_pcg::Pcg64Mcg;

use crate::error::require;
use crate::{Error, Result};

#[derive(Clone, Debug)]
pub enum Sampling {
    /// Every scenario once a pass, in a new order each time.
    Shuffle,
    Uniform,
    Probability,
    Weights(Vec<f64>),
}

pub struct Sampler {
    seed: u64,
    chances: Vec<f64>,
    least: f64,
    /// None shuffles.
    table: Option<WeightedAliasIndex<f64>>,
}

impl Sampler {
    /// `masses` stand for the probabilities, so that even the rarest scenario is drawn.
    pub fn new(sampling: &Sampling, masses: &[f64], seed: u64) -> Result<Self> {
        let weights = match sampling {
            Sampling::Shuffle | Sampling::Uniform => &vec![1.0; masses.len()],
            Sampling::Probability => masses,
            Sampling::Weights(weights) => weights,
        };
        require!(
            weights.len() == masses.len(),
            "sampling has {} weights for {} scenarios; give one a scenario",
            weights.len(),
            masses.len()
        );
        for (scenario, weight) in weights.iter().enumerate() {
            require!(
                weight.is_finite() && *weight > 0.0,
                "the sampling weight of scenario {scenario} is {weight}; it must be positive, \
                 since the method has to visit every scenario"
            );
        }
        let largest = weights.iter().fold(0.0, |a, &b| b.max(a));
        let total: f64 = weights.iter().map(|weight| weight / largest).sum();
        let chances: Vec<f64> = weights.iter().map(|weight| weight / largest / total).collect();
        let table = (!matches!(sampling, Sampling::Shuffle))
            .then(|| WeightedAliasIndex::new(chances.clone()))
            .transpose()
            .map_err(|error| Error::Model(format!("the sampling weights are unusable: {error}")))?;
        let least = chances.iter().fold(1.0, |a, &b| b.min(a));
        Ok(Self { seed: mix(seed), chances, least, table })
    }

    /// The probability that a draw gives this scenario.
    pub fn chance(&self, scenario: usize) -> f64 {
        self.chances[scenario]
    }

    pub fn least_chance(&self) -> f64 {
        self.least
    }

    /// A number of passes within which this scenario is almost surely drawn.
    pub fn longest_wait(&self, scenario: usize) -> f64 {
        let count = self.chances.len() as f64;
        self.table.as_ref().map_or(2.0, |_| (count.ln() + 5.0) / (count * self.chances[scenario]))
    }

    pub fn draw(&self, k: u64) -> usize {
        let count = self.chances.len() as u64;
        match &self.table {
            Some(table) => table.sample(&mut Pcg64Mcg::seed_from_u64(mix(self.seed ^ k))),
            None => permute(k % count, count, mix(self.seed ^ (k / count))) as usize,
        }
    }
}

/// A keyed permutation of `0..count`: a Feistel network, repeated until it lands in range.
fn permute(mut index: u64, count: u64, key: u64) -> u64 {
    let half = count.next_power_of_two().trailing_zeros().div_ceil(2).max(1);
    let mask = (1 << half) - 1;
    loop {
        let (mut left, mut right) = (index >> half, index & mask);
        for round in 0..4 {
            (left, right) = (right, left ^ (mix(key ^ (right << 2 | round)) & mask));
        }
        index = left << half | right;
        if index < count {
            return index;
        }
    }
}

/// The finaliser of SplitMix64.
fn mix(mut bits: u64) -> u64 {
    bits = bits.wrapping_add(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}
