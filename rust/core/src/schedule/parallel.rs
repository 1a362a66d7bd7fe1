//! A batch of distinct drawn scenarios steps from the same z.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Schedule, Steps};
use crate::Result;
use crate::master::{Sampler, State, Team, Ticket};
use crate::oracle::Call;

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
    fn pass(&mut self, team: &Team, _left: u64) -> Result<Steps> {
        let mut left = self.state.sharing.scenarios();
        // Left open, a batch is large enough to be worth a round trip to every worker.
        let size = if self.batch > 0 { self.batch } else { team.size().max(left / 8) }.min(left);
        let answers: Vec<Mutex<(Call, Ticket)>> = (0..size).map(|_| Mutex::default()).collect();
        while left > 0 {
            let batch = self.draw(size.min(left));
            team.each(
                &batch,
                |place, call, ticket| self.state.read(place, batch[place], call, ticket),
                |place, call, ticket| {
                    *answers[place].lock() = (call.clone(), ticket.clone());
                    call.require_solved()
                },
            )?;
            // Writing in the order drawn makes the sums repeat to the last bit.
            for answer in &answers[..batch.len()] {
                let (call, ticket) = &*answer.lock();
                self.state.write(0, call, ticket, self.step);
            }
            left -= batch.len();
        }
        Ok(Steps::undelayed(self.step))
    }
}
