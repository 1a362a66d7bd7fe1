//! Every scenario steps from the same z.

use std::sync::Arc;

use super::{Schedule, Steps};
use crate::Result;
use crate::master::{State, Team};

pub struct Classical {
    state: Arc<State>,
    scenarios: Vec<usize>,
}

impl Classical {
    pub fn new(state: Arc<State>) -> Self {
        Self { scenarios: (0..state.sharing.scenarios()).collect(), state }
    }
}

impl Schedule for Classical {
    fn pass(&mut self, team: &Team, _last: bool) -> Result<Steps> {
        let state = &self.state;
        let done = team.each(
            &self.scenarios,
            |scenario, call, ticket| state.read(scenario, scenario, call, ticket),
            |_, call, ticket| {
                call.require_solved()
                    .map(|()| state.write_alone(call, ticket, crate::knob!("STEP", 1.0)))
            },
        );
        state.refresh();
        done.map(|()| Steps::UNIT)
    }
}
