//! Every scenario steps from the same z.

use std::sync::Arc;

use super::{Schedule, Steps};
use crate::Result;
use crate::master::{State, Team};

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
    fn pass(&mut self, team: &Team, _left: u64) -> Result<Steps> {
        let state = &self.state;
        let done = team.each(
            &self.scenarios,
            |scenario, call, ticket| state.read(scenario, scenario, call, ticket),
            |_, call, ticket| {
                call.require_solved().map(|()| state.write_alone(call, ticket, self.step))
            },
        );
        state.refresh();
        done.map(|()| Steps::undelayed(self.step))
    }
}
