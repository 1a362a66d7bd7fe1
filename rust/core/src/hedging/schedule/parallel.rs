//! A batch of distinct drawn scenarios steps from the same z.

use std::sync::Arc;

use super::{Schedule, Steps};
use crate::Result;
use crate::hedging::master::{Sampler, State};
use crate::hedging::workers::ThreadPool;

pub struct Parallel {
    pub state: Arc<State>,
    pub sampler: Sampler,
    pub step: f64,
    pub draws: u64,
    pub batch: usize,
}

impl Parallel {
    /// Under very uneven weights a full batch could take for ever to draw; it then stays short.
    fn draw(&mut self, size: usize) -> Vec<usize> {
        let (mut batch, end) = (Vec::with_capacity(size), self.draws + 20 * size as u64);
        while batch.len() < size && self.draws < end {
            let scenario = self.sampler.draw(self.draws);
            self.draws += 1;
            if self.state.claim(scenario) {
                batch.push(scenario);
            }
        }
        batch.iter().for_each(|&scenario| self.state.release(scenario));
        batch
    }
}

impl Schedule for Parallel {
    fn pass(&mut self, pool: &ThreadPool, _left: u64) -> Result<Steps> {
        let mut left = self.state.sharing.scenarios();
        // By default a batch is large enough to be worth a round trip to every worker.
        let size = if self.batch > 0 { self.batch } else { pool.size().max(left / 8) }.min(left);
        while left > 0 {
            let batch = self.draw(size.min(left));
            let answers = pool.map(
                &batch,
                |k, call| self.state.read_new(batch[k], call),
                |call, reading| Ok((self.state.admits(call)?.then(|| call.clone()), reading)),
            )?;
            // Writing in the order drawn makes the sums repeat to the last bit.
            for (call, reading) in &answers {
                match call {
                    Some(call) => self.state.write(0, call, reading, self.step),
                    None => self.state.skip(reading),
                };
            }
            left -= batch.len();
        }
        Ok(Steps::undelayed(self.step))
    }
}
