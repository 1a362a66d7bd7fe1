//! The first pass: each scenario's own optimum, or a step from a given start.

use super::{Settings, WarmStart};
use crate::Result;
use crate::hedging::master::State;
use crate::hedging::penalty::Penalty;
use crate::oracle::Outcome;
use crate::runtime::ThreadPool;

pub fn take(
    pool: &ThreadPool,
    state: &State,
    settings: &Settings,
    scales: &[f64],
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
    let mut unsolved = Vec::new();
    for (scenarios, stride) in waves(sharing.scenarios(), pool.parallelism()) {
        let failures = pool.map(
            &scenarios,
            |k, call| {
                state.read_new(scenarios[k], call);
                call.solved = stride;
                if resumed.is_none() {
                    call.weight.clear();
                    call.center.clear();
                }
            },
            |call, ()| match call.answer.outcome {
                Outcome::Unbounded | Outcome::Failed if resumed.is_none() => {
                    Ok(Some(call.scenario))
                }
                _ => call.require_solved().map(|()| state.record(call)).map(|()| None),
            },
        )?;
        unsolved.extend(failures.into_iter().flatten());
    }
    if resumed.is_some() {
        return Ok(());
    }
    // Scenarios without an optimum of their own are solved again with the proximal term.
    unsolved.sort_unstable();
    pool.map(
        &unsolved,
        |k, call| state.read_new(unsolved[k], call),
        |call, _| call.require_solved().map(|()| state.record(call)),
    )?;
    state.rewrite(|now| {
        now.z.clone_from(&now.y);
        if settings.mu.is_none() {
            now.weights = Penalty::initial(sharing, now, scales, settings.cost_scale);
        }
    });
    start.inspect(|start| place(start, None));
    Ok(())
}

/// The scenarios in waves of at least `parallelism`, each with the stride of those solved before it,
/// from which an oracle may start. The order is fixed, so that runs repeat.
fn waves(scenarios: usize, parallelism: usize) -> Vec<(Vec<usize>, Option<usize>)> {
    let ratio = if parallelism > 1 { 8 } else { 2 };
    let mut stride = 1;
    while stride < scenarios && scenarios.div_ceil(stride * ratio) >= parallelism {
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
