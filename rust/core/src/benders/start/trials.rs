//! A warm start on other data. Cuts do not hold there, but the states at which the useful ones
//! were found still lie around the optimum. Solving each node at those gives new ones.

use std::collections::HashMap;

use rayon::prelude::*;

use crate::Result;
use crate::benders::parameters::trials::*;
use crate::benders::walk::{Nodes, Walk};
use crate::error::require;

/// The states at which to solve the nodes of one stage.
#[derive(Default)]
pub struct Trials {
    /// States × their numbers.
    pub states: Vec<f64>,
    /// Pairs of a node and the place of a state, in the order of the nodes.
    pub nodes: Vec<usize>,
    pub places: Vec<usize>,
}

/// For each stage after the first, the states of the cuts that have lately been used.
pub fn collect(all: &Nodes) -> Vec<Trials> {
    let stages = &all.graph.stages;
    let widest = stages.iter().map(|stage| stage.copies.iter().sum()).fold(0.0, f64::max);
    let of_stage = |stage: usize| {
        let (count, width) = (stages[stage].members.len(), stages[stage].program.incoming);
        let most = (MOST_PASSES * widest / count as f64) as usize;
        let (mut trials, mut known) = (Trials::default(), HashMap::new());
        for node in 0..count {
            let store = all.stores[stage].of(node);
            let states = store.by_use().map(|place| store.state(place));
            for state in states.filter(|state| !state.iter().any(|x| x.is_nan())).take(most) {
                let key = state.iter().map(|x| x.to_bits()).collect::<Vec<_>>();
                let fresh = known.len();
                if fresh * width > EXPORTED_NUMBERS / stages.len() {
                    break;
                }
                let place = *known.entry(key).or_insert(fresh);
                if place == fresh {
                    trials.states.extend(state);
                }
                trials.nodes.push(node);
                trials.places.push(place);
            }
        }
        trials
    };
    (1..stages.len()).map(of_stage).collect()
}

pub fn check(all: &Nodes, trials: &[Trials]) -> Result<()> {
    let stages = &all.graph.stages[1..];
    let fits = trials.iter().zip(stages).all(|(Trials { states, nodes, places }, stage)| {
        nodes.len() == places.len()
            && nodes.iter().all(|&node| node < stage.members.len())
            && places.iter().all(|&place| (place + 1) * stage.program.incoming <= states.len())
            && states.iter().all(|x| x.is_finite())
    });
    require!(fits && trials.len() == stages.len(), "the stored states do not fit this problem");
    Ok(())
}

/// Gives each node a cut at each of its states, from the last stage up.
pub fn replay(walk: Walk, trials: &[Trials]) -> Result<()> {
    let graph = &walk.nodes.graph;
    for (index, Trials { states, nodes, places }) in trials.iter().enumerate().rev() {
        let (stage, width) = (index + 1, graph.stages[index + 1].program.incoming);
        let pairs: Vec<(usize, usize)> =
            nodes.iter().copied().zip(places.iter().copied()).collect();
        pairs.par_chunk_by(|a, b| a.0 == b.0).try_for_each(|own| {
            // The most useful state comes last, so that the node keeps its basis.
            own.iter().rev().try_for_each(|&(node, place)| {
                walk.add_cut(graph.node(stage, node), &states[place * width..][..width]).map(drop)
            })
        })?;
    }
    Ok(())
}
