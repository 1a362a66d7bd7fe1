//! Every scenario steps from the same z.

use std::sync::Arc;

use super::{Schedule, Steps};
use crate::Result;
use crate::hedging::master::State;
use crate::hedging::workers::ThreadPool;

pub struct Classical {
    state: Arc<State>,
    scenarios: Vec<usize>,
    step: f64,
}

impl Classical {
    pub fn new(state: Arc<State>, step: f64) -> Self {
        Self { scenarios: (0..state.sharing.scenarios()).collect(), state, step }
    }
}

impl Schedule for Classical {
    fn pass(&mut self, pool: &ThreadPool, _left: u64) -> Result<Steps> {
        let state = &self.state;
        let done = pool.map(
            &self.scenarios,
            |scenario, call| state.read_new(scenario, call),
            |call, reading| {
                match state.admits(call)? {
                    true => state.write_alone(call, &reading, self.step),
                    false => _ = state.skip(&reading),
                }
                Ok(())
            },
        );
        state.refresh();
        done.map(|_| Steps::undelayed(self.step))
    }
}
