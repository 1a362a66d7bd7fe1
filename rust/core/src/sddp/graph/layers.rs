//! In a sparse Markov chain the futures of a stage have most of their children in common, and yet
//! none serves another. Solving the children of all, which form a *layer*, then gives each a cut for
//! little more work.

use std::collections::BTreeSet;

use super::{Edge, Future};
use crate::sddp::parameters::WIDEST_LAYER;

/// Each layer is a future that serves its members, and has all their children. With the layers
/// comes, by future, the one that is worth solving in its place.
pub(super) fn layers(futures: &[Future], nodes: usize) -> (Vec<Future>, Vec<Option<usize>>) {
    let mut parents = vec![Vec::new(); nodes];
    for (index, future) in futures.iter().enumerate().skip(1) {
        future.edges.iter().for_each(|edge| parents[edge.child].push(index));
    }
    let (mut layers, mut chosen) = (Vec::new(), vec![None; futures.len()]);
    let mut is_seen = vec![false; futures.len()];
    for first in 1..futures.len() {
        let (mut open, mut served, mut children) = (vec![first], Vec::new(), BTreeSet::new());
        while let Some(future) = open.pop() {
            if !std::mem::replace(&mut is_seen[future], true) {
                served.push(future);
                for edge in &futures[future].edges {
                    children.insert(edge.child);
                    open.append(&mut parents[edge.child]);
                }
            }
        }
        let pays = |own: &Future| {
            let dearer = children.len() as f64 / own.edges.len() as f64;
            dearer <= WIDEST_LAYER && served.len() as f64 > dearer * own.served.len() as f64
        };
        let members: Vec<_> = served.iter().copied().filter(|&k| pays(&futures[k])).collect();
        if !members.is_empty() {
            members.into_iter().for_each(|future| chosen[future] = Some(layers.len()));
            let edges =
                children.into_iter().map(|child| Edge { child, probability: 0.0 }).collect();
            layers.push(Future { edges, discount: 0.0, served });
        }
    }
    (layers, chosen)
}
