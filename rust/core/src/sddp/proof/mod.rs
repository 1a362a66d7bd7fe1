//! A proved upper bound: an inner approximation of every cost to go, and the policy that follows it.
//!
//! Each attempt starts afresh from the states that the cuts' policy now visits, since a bound from
//! an earlier and coarser one would spoil every bound before it.
//!
//! | module | job |
//! | --- | --- |
//! | `groups` | the futures that have the same children, and so share their points |
//! | `spread` | the choice of points among the visited states |
//! | `frame` | outer points, from whose hull no outcome forces a state out of the next |
//! | `sweep` | the bounds at all points, from the last stage back |
//! | `effort` | when to make an attempt, how large, and what more work would bring |

mod effort;
mod frame;
mod groups;
mod spread;
mod sweep;

pub(super) use self::effort::Effort;

use rayon::prelude::*;

use self::groups::Groups;
use self::spread::{distinct, thinned};
use super::graph::ROOT;
use super::hull::Point;
use super::node::Context;
use super::parameters::{CANDIDATES, PROOF_BYTES};
use super::training::Training;
use super::worker::{Shared, Worker};
use crate::Result;

pub struct Proof {
    /// The policy costs no more.
    pub value: f64,
    /// By future.
    pub points: Vec<Vec<Point>>,
}

/// What an attempt has spent, and the work at which it gives up.
#[derive(Default)]
pub(super) struct Budget {
    pub work: f64,
    pub solves: u64,
    pub most: f64,
}

impl Budget {
    fn charge(&mut self, space: &mut super::node::Workspace) {
        self.work += std::mem::take(&mut space.scratch.work) as f64;
        self.solves += std::mem::take(&mut space.solves);
    }

    fn is_spent(&self) -> bool {
        self.work > self.most
    }
}

/// On the states of so many paths.
pub(super) fn attempt(
    training: &mut Training,
    paths: usize,
    budget: &mut Budget,
    cx: Context,
) -> Result<Option<Proof>> {
    let looseness = training.looseness();
    let Training { graph, pools, workers, .. } = training;
    let shared = Shared { graph, pools, cx, level: usize::MAX, looseness };
    let groups = Groups::of(graph);
    let (steps, solves) = graph.path_size();
    let excess = (CANDIDATES.0 * solves / steps).clamp(1.0, CANDIDATES.1);
    let bytes = steps * (groups.mean_size() + excess) * (24 * graph.states() + 80) as f64;
    let each =
        ((excess * (paths as f64).min(PROOF_BYTES / bytes)) as usize).div_ceil(workers.len());
    let explore = |worker: &mut Worker| worker.aside(|own| own.explore(shared, each));
    let mut visited = vec![Vec::new(); groups.members.len()];
    for (trials, mut space) in workers.par_iter_mut().map(explore).collect::<Vec<_>>() {
        budget.charge(&mut space);
        for trial in trials?.into_iter().filter(|trial| trial.future != ROOT) {
            visited[groups.of[trial.future]].push(trial.state);
        }
    }
    let thin =
        |states: Vec<Vec<f64>>| thinned((states.len() as f64 / excess).ceil() as usize, states);
    let visited: Vec<_> = visited.into_par_iter().map(thin).collect();
    budget.work += excess * visited.iter().map(Vec::len).sum::<usize>() as f64 * 1000.0;
    let Some(frames) = frame::closed(shared, &groups, &visited, &mut workers[0], budget)? else {
        return Ok(None);
    };
    let states = visited.into_iter().zip(frames).map(|(a, b)| distinct([a, b].concat()));
    sweep::bounds(shared, &groups, &states.collect::<Vec<_>>(), budget)
}
