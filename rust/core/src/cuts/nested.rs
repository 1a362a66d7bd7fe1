//! Nested Benders decomposition: passes down and up the whole tree.
//!
//! Where many tree nodes are one node of the graph, single random paths improve the cuts much more
//! cheaply, as in stochastic dual dynamic programming. A whole pass then only proves the policy.

use std::sync::atomic::Ordering::Relaxed;

use rand::Rng;
use rand_pcg::Pcg64Mcg;
use rayon::prelude::*;

use super::node::Context;
use super::parameters::nested::*;
use super::record::Record;
use super::remote::Remote;
use super::subtrees::Subtrees;
use crate::Result;

pub(super) fn pass(
    subtrees: &Subtrees,
    cx: Context,
    remote: Option<&dyn Remote>,
    record: &mut Record,
    rng: &mut Pcg64Mcg,
) -> Result<()> {
    let graph = cx.graph;
    let nodes: usize = graph.stages.iter().map(|stage| stage.members.len()).sum();
    if remote.is_none() && graph.tree_size() > SHARING * nodes as f64 {
        let (paths, mut idle) = (PATH_SHARE * graph.tree_size() / graph.path_size(), 0);
        for _ in 0..paths as usize {
            let before = subtrees.new_cuts.load(Relaxed);
            follow_path(subtrees, cx, 0, 0, &[], rng)?;
            idle = if subtrees.new_cuts.load(Relaxed) == before { idle + 1 } else { 0 };
            if idle >= IDLE_PATHS {
                break;
            }
        }
    }
    subtrees.begin_pass();
    let found = subtrees.visit(cx, 0, 0, &[], remote)?;
    if let Some(cut) = found.cut {
        record.raise_bound(if found.is_infeasible { f64::INFINITY } else { cut.constant });
    }
    if let Some(policy) = found.decision {
        record.offer(policy);
    }
    Ok(())
}

/// Goes down to one random child, and on the way back gives all its siblings a cut.
fn follow_path(
    subtrees: &Subtrees,
    cx: Context,
    stage: usize,
    node: usize,
    state: &[f64],
    rng: &mut Pcg64Mcg,
) -> Result<()> {
    let edges = cx.graph.stages[stage].edges(node);
    if edges.is_empty() {
        return Ok(());
    }
    let Some(next) = subtrees.glance(cx, stage, node, state)? else { return Ok(()) };
    let mut left: f64 = rng.random();
    let drawn = edges.iter().find(|edge| {
        left -= edge.probability;
        left < 0.0
    });
    follow_path(subtrees, cx, stage + 1, drawn.unwrap_or(&edges[0]).child, &next, rng)?;
    edges
        .par_iter()
        .try_for_each(|edge| subtrees.glance(cx, stage + 1, edge.child, &next).map(drop))
}
