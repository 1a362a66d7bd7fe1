//! One drawn scenario steps at a time.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Schedule, Steps};
use crate::Result;
use crate::hedging::master::{Reading, Sampler, State};
use crate::hedging::workers::ThreadPool;

pub struct Randomized {
    pub state: Arc<State>,
    pub sampler: Sampler,
    pub step: f64,
    pub draws: u64,
}

impl Schedule for Randomized {
    fn pass(&mut self, pool: &ThreadPool, _left: u64) -> Result<Steps> {
        let first = self.draws;
        self.draws += self.state.sharing.scenarios() as u64;
        // The first worker to arrive takes the whole pass.
        let draws = Mutex::new(first..self.draws);
        pool.run(1, &|worker| {
            worker.reserve(1);
            let mut reading = Reading::default();
            for k in &mut *draws.lock() {
                self.state.read(0, self.sampler.draw(k), &mut worker.calls[0], &mut reading);
                worker.solve(1)?;
                match self.state.admits(&worker.calls[0])? {
                    true => self.state.write(0, &worker.calls[0], &reading, self.step),
                    false => self.state.skip(&reading),
                };
            }
            Ok(true)
        })?;
        Ok(Steps::undelayed(self.step))
    }
}
