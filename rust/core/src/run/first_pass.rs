//! The first pass: each scenario's own optimum, or a step from a given start.

use parking_lot::Mutex;

use super::{Settings, WarmStart};
use crate::Result;
use crate::master::{Penalty, State, Team};
use crate::oracle::{Answer, Outcome};

pub fn take(
    team: &Team,
    state: &State,
    settings: &Settings,
    units: &[f64],
    start: Option<&WarmStart>,
) -> Result<()> {
    let sharing = &*state.sharing;
    let place = |start: &WarmStart, weights: Option<Vec<f64>>| {
        state.rewrite(|now| {
            if let Some(weights) = weights.filter(|_| settings.mu.is_none()) {
                now.weights = weights;
            }
            now.join(sharing, &start.x, &start.u);
        });
    };
    let resumed = start.filter(|start| start.weights.is_some());
    resumed.inspect(|start| place(start, start.weights.clone()));
    let unbounded = Mutex::new(Vec::new());
    for (scenarios, stride) in waves(sharing.scenarios()) {
        team.each(
            &scenarios,
            |k, call, ticket| {
                state.read(k, scenarios[k], call, ticket);
                call.solved = stride;
                if resumed.is_none() {
                    call.weight.clear();
                    call.center.clear();
                }
            },
            |k, call, _| {
                if call.answer.outcome == Outcome::Unbounded && resumed.is_none() {
                    unbounded.lock().push(scenarios[k]);
                    let y = vec![0.0; call.wanted];
                    state.record(
                        scenarios[k],
                        &Answer { y, bound: f64::NEG_INFINITY, ..Answer::default() },
                    );
                    return Ok(());
                }
                call.require_solved().map(|()| state.record(scenarios[k], &call.answer))
            },
        )?;
    }
    if resumed.is_some() {
        return Ok(());
    }
    // Alone a scenario may be unbounded; under a penalty it is so only if the whole problem is.
    let mut unbounded = unbounded.into_inner();
    unbounded.sort_unstable();
    team.each(
        &unbounded,
        |k, call, ticket| state.read(k, unbounded[k], call, ticket),
        |k, call, _| call.require_solved().map(|()| state.record(unbounded[k], &call.answer)),
    )?;
    state.rewrite(|now| {
        now.z.clone_from(&now.y);
        if settings.mu.is_none() {
            now.weights = Penalty::initial(sharing, now, units, settings.cost_unit);
        }
    });
    start.inspect(|start| place(start, None));
    Ok(())
}

/// The scenarios in waves, each with the stride of those solved before it, from which an oracle
/// may start. The order is fixed, so that runs repeat.
fn waves(scenarios: usize) -> Vec<(Vec<usize>, Option<usize>)> {
    let (mut waves, mut stride) = (vec![(vec![0], None)], 1);
    while stride < scenarios {
        stride *= 2;
    }
    while stride > 1 {
        let wave = (0..scenarios).step_by(stride / 2).filter(|s| s % stride != 0).collect();
        waves.push((wave, Some(stride)));
        stride /= 2;
    }
    waves
}
