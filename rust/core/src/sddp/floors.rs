//! What each stage costs at least, whatever state reaches it. The first cuts come from that.

use rayon::prelude::*;

use super::graph::{Graph, ROOT};
use super::node::{Answer, Context, Looseness, Node, Workspace};
use super::stage::Place;
use crate::Result;
use crate::error::require;

/// For each node, the mean over its outcomes of the least `cost - before·incoming + after·outgoing`.
/// Each node has its `after`, and then a `before` for each outcome; without `slopes` all are 0.
/// The least is -∞ if unbounded. An infeasible outcome counts as 0, since any number is below it.
pub fn least_costs(graph: &Graph, slopes: Option<&[Vec<f64>]>, cx: Context) -> Result<Vec<f64>> {
    let (states, nodes) = (graph.states(), graph.stages.len());
    let fits = |(own, stage): (&Vec<f64>, &super::stage::Stage)| {
        own.len() == states * (1 + stage.outcomes().len())
    };
    require!(
        slopes.is_none_or(|all| all.len() == nodes && all.iter().zip(&graph.stages).all(fits)),
        "the slopes do not fit the graph"
    );
    let arriving = graph.arriving_from(ROOT);
    let least = |index: usize| {
        let (stage, [lower, upper]) = (&graph.stages[index], &mut arriving[index].sides.clone());
        for (k, column) in stage.incoming().enumerate() {
            lower[k] = lower[k].max(stage.lp.lower[column]);
            upper[k] = upper[k].min(stage.lp.upper[column]).max(lower[k]);
        }
        // A free state that is multiplied by an outcome spoils Jensen's inequality.
        let is_product = |place: &Place| matches!(place, Place::Entry(_) | Place::Cost(_));
        let is_coarse = slopes.is_none() && !stage.places.iter().any(is_product);
        let outcomes = if is_coarse { stage.at_level(0) } else { stage.outcomes() };
        let (mut node, space, mut total) = (Node::new(stage), &mut Workspace::default(), 0.0);
        space.looseness = Looseness::of(1.0);
        for k in (0..outcomes.len()).filter(|&k| outcomes.probabilities[k] > 0.0) {
            if slopes.is_some() {
                node = Node::new(stage);
            }
            node.enter_box(stage, lower, upper);
            node.observe(stage, outcomes.row(k));
            if let Some(own) = slopes.map(|all| &all[index]) {
                node.add_costs(0..states, 1.0, own);
                node.add_costs(stage.incoming(), -1.0, &own[states * (1 + k)..]);
            }
            let answer = node.solve(stage, None, cx, space).map_err(|e| node.failure(e, index))?;
            if let Answer::Solved(bound) = answer {
                total += outcomes.probabilities[k] * bound;
            }
        }
        cx.stop.check().map(|()| total)
    };
    (0..nodes).into_par_iter().map(least).collect()
}
