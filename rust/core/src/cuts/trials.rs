//! A warm start on other data. Cuts do not hold there, but the states at which the useful ones
//! were found still lie around the optimum. Solving each node at those gives new ones.

use std::collections::HashMap;
use std::sync::Arc;

use rayon::prelude::*;

use super::model::span;
use super::node::Context;
use super::parameters::trials::*;
use super::subtrees::Subtrees;
use crate::Result;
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

/// For each stage after the first, the states of the cuts that have lately been binding.
pub(super) fn collect(subtrees: &Subtrees) -> Vec<Trials> {
    let stages = &subtrees.graph.stages;
    let widest = stages.iter().map(|stage| stage.copies.iter().sum()).fold(0.0, f64::max);
    let of_stage = |stage: usize| {
        let (own, later) = (&stages[stage], &stages[stage + 1]);
        let mut found: Vec<Vec<(u32, Arc<[f64]>)>> = vec![Vec::new(); later.members.len()];
        for node in 0..own.members.len() {
            let (model, edges) = (subtrees.model(stage, node), own.edges(node));
            for (group, idle, state) in model.trials() {
                for edge in &edges[span(group, model.weights.len(), edges.len())] {
                    found[edge.child].push((idle, state.clone()));
                }
            }
        }
        let most = (MOST_PASSES * widest / found.len() as f64) as usize;
        let room = EXPORTED_NUMBERS / stages.len();
        let (mut trials, mut known) = (Trials::default(), HashMap::new());
        for (node, mut states) in found.into_iter().enumerate() {
            states.reverse();
            states.sort_by_key(|own| own.0);
            let first = trials.places.len();
            for (_, state) in states {
                let (count, key) =
                    (known.len(), state.iter().map(|x| x.to_bits()).collect::<Vec<_>>());
                if trials.places.len() - first >= most || trials.states.len() > room {
                    break;
                }
                let place = *known.entry(key).or_insert(count);
                if place == count {
                    trials.states.extend(&*state);
                }
                if !trials.places[first..].contains(&place) {
                    trials.nodes.push(node);
                    trials.places.push(place);
                }
            }
        }
        trials
    };
    (0..stages.len() - 1).map(of_stage).collect()
}

pub(super) fn check(subtrees: &Subtrees, trials: &[Trials]) -> Result<()> {
    let stages = &subtrees.graph.stages[1..];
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
pub(super) fn replay(subtrees: &Subtrees, cx: Context, trials: &[Trials]) -> Result<()> {
    for (index, Trials { states, nodes, places }) in trials.iter().enumerate().rev() {
        let (stage, width) = (index + 1, cx.graph.stages[index + 1].program.incoming);
        let pairs: Vec<(usize, usize)> =
            nodes.iter().copied().zip(places.iter().copied()).collect();
        pairs.par_chunk_by(|a, b| a.0 == b.0).try_for_each(|own| {
            // The most useful state comes last, so that the node keeps its basis.
            own.iter().rev().try_for_each(|&(node, place)| {
                subtrees.glance(cx, stage, node, &states[place * width..][..width]).map(drop)
            })
        })?;
    }
    Ok(())
}
