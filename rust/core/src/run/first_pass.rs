//! The first pass: each scenario's own optimum, or a step from a given start.

use parking_lot::Mutex;

use super::{Settings, WarmStart};
use crate::Result;
use crate::master::{Penalty, State, Team};
use crate::oracle::Outcome;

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
    for (scenarios, stride) in waves(sharing.scenarios(), team.breadth()) {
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
                if matches!(call.answer.outcome, Outcome::Unbounded | Outcome::Failed)
                    && resumed.is_none()
                {
                    unbounded.lock().push(scenarios[k]);
                    return Ok(());
                }
                call.require_solved().map(|()| state.record(call))
            },
        )?;
    }
    if resumed.is_some() {
        return Ok(());
    }
    // Alone a scenario may have no optimum; under a penalty it has, unless the problem has none.
    let mut unbounded = unbounded.into_inner();
    unbounded.sort_unstable();
    team.each(
        &unbounded,
        |k, call, ticket| state.read(k, unbounded[k], call, ticket),
        |_, call, _| call.require_solved().map(|()| state.record(call)),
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

/// The scenarios in waves of at least `breadth`, each with the stride of those solved before it,
/// from which an oracle may start. The order is fixed, so that runs repeat.
fn waves(scenarios: usize, breadth: usize) -> Vec<(Vec<usize>, Option<usize>)> {
    let ratio = if breadth > 1 { 8 } else { 2 };
    let mut stride = 1;
    while stride < scenarios && scenarios.div_ceil(stride * ratio) >= breadth {
        stride *= ratio;
    }
    let mut waves = vec![((0..scenarios).step_by(stride).collect(), None)];
    while stride > 1 {
        let wave = (0..scenarios).step_by(stride / ratio).filter(|s| s % stride != 0).collect();
        waves.push((wave, Some(stride)));
        stride /= ratio;
    }
    waves
}
