//! The four methods: who takes the step, from which z, and how long it is.

mod asynchronous;
mod classical;
mod parallel;
mod randomized;
mod rounds;

use std::sync::Arc;

pub use asynchronous::Stepsize;

use crate::Result;
use crate::hedging::master::{Sampler, State};
use crate::hedging::workers::ThreadPool;

#[derive(Clone, Copy, Debug)]
pub enum Method {
    Classical,
    Randomized,
    /// With this many scenarios in a batch, or with 0 as many as suit the pool.
    Parallel(usize),
    Asynchronous(Stepsize),
}

/// The steps of one pass.
#[derive(Clone, Copy, Debug)]
pub struct Steps {
    pub stepsize: f64,
    pub mean_delay: f64,
    pub max_delay: u64,
    /// Whether every scenario has stepped recently enough for the residuals to be meaningful.
    pub ends_round: bool,
}

impl Steps {
    pub fn undelayed(stepsize: f64) -> Self {
        Self { stepsize, mean_delay: 0.0, max_delay: 0, ends_round: true }
    }
}

pub trait Schedule: Send + Sync {
    /// Called when the first pass has ended, with at most `left` to follow.
    fn begin(&mut self, _pool: &ThreadPool, _left: u64) {}

    /// Takes as many steps as there are scenarios. Workers may go on into the passes `left`.
    fn pass(&mut self, pool: &ThreadPool, left: u64) -> Result<Steps>;

    /// Called with the fixed-point residual after a round, or with None when the weights have
    /// changed.
    fn observe(&mut self, _residual: Option<f64>) {}
}

impl Method {
    /// `step` is the length of a step, where the method has no rule of its own.
    pub fn schedule(self, state: Arc<State>, sampler: Sampler, step: f64) -> Box<dyn Schedule> {
        match self {
            Self::Classical => Box::new(classical::Classical::new(state, step)),
            Self::Randomized => Box::new(randomized::Randomized { state, sampler, step, draws: 0 }),
            Self::Parallel(batch) => {
                Box::new(parallel::Parallel { state, sampler, step, draws: 0, batch })
            }
            Self::Asynchronous(rule) => {
                Box::new(asynchronous::Asynchronous::new(state, sampler, rule, step))
            }
        }
    }
}
