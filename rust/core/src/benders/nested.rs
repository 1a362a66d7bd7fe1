//! Nested Benders decomposition: passes down and up the whole tree.
//!
//! Where many tree nodes are one node of the graph, single random paths improve the cuts much more
//! cheaply, as in stochastic dual dynamic programming. A whole pass then only proves the policy.

use rand::Rng;
use rand_pcg::Pcg64Mcg;
use rayon::prelude::*;

use super::parameters::nested::*;
use super::pass::Pass;
use super::walk::Walk;
use crate::Result;

pub fn pass(Pass { walk, best, rng, .. }: &mut Pass) -> Result<()> {
    let (nodes, graph) = (walk.nodes, &walk.nodes.graph);
    let distinct: usize = graph.stages.iter().map(|stage| stage.members.len()).sum();
    if walk.remote.is_none() && graph.tree_size() > SHARING * distinct as f64 {
        let (paths, mut idle) = (PATH_SHARE * graph.tree_size() / graph.path_size(), 0);
        for _ in 0..paths as usize {
            let before = nodes.new_cuts();
            sample_path(walk, rng)?;
            idle = if nodes.new_cuts() == before { idle + 1 } else { 0 };
            if idle >= IDLE_PATHS {
                break;
            }
        }
    }
    nodes.begin_pass();
    let found = walk.evaluate(graph.root(), &[])?;
    if let Some(cut) = found.cut {
        best.raise_bound(if found.is_infeasible { f64::INFINITY } else { cut.constant });
    }
    if let Some(policy) = found.decision {
        best.offer(policy);
    }
    Ok(())
}

/// A forward pass along one random path, and a backward pass over the children of its nodes.
fn sample_path(walk: &Walk, rng: &mut Pcg64Mcg) -> Result<()> {
    let graph = &walk.nodes.graph;
    let (mut node, mut state, mut path) = (graph.root(), Vec::new(), Vec::new());
    while let edges @ [first, ..] = graph.edges(node)
        && let Some(next) = walk.add_cut(node, &state)?
    {
        let mut left: f64 = rng.random();
        let drawn = edges.iter().find(|edge| {
            left -= edge.probability;
            left < 0.0
        });
        (node, state) = (graph.node(node.stage + 1, drawn.unwrap_or(first).child), next);
        path.push((node.stage, edges, state.clone()));
    }
    path.into_iter().rev().try_for_each(|(stage, edges, state)| {
        let add_cut = |child| walk.add_cut(graph.node(stage, child), &state).map(drop);
        edges.par_iter().try_for_each(|edge| add_cut(edge.child))
    })
}
