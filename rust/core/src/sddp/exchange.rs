//! What the processes of a cluster tell each other. Each has its own pools, and any cut holds in all.

use std::time::Instant;

use super::cuts::Cut;
use super::training::{Record, Training};
use crate::Result;

/// What one process has done since it last told.
#[derive(Default)]
pub struct News {
    /// With their futures.
    pub cuts: Vec<(usize, Cut)>,
    /// The cost of each pass's forward path.
    pub costs: Vec<f64>,
    pub solves: u64,
    pub work: f64,
    /// Whether the passes still take clusters of outcomes.
    pub is_coarse: bool,
}

/// The passes, solves and work that have been told.
#[derive(Default)]
pub(super) struct Told(usize, u64, f64);

impl Told {
    pub fn news(&mut self, training: &Training) -> News {
        let (Training { pools, log, .. }, Self(passes, solves, work)) = (training, &*self);
        let news = News {
            cuts: pools.unsent.as_ref().map_or(Vec::new(), |own| std::mem::take(&mut own.lock())),
            costs: log.records[*passes..].iter().map(|record| record.cost).collect(),
            solves: log.solves - solves,
            work: log.work - work,
            is_coarse: training.is_coarse(),
        };
        *self = Self(log.records.len(), log.solves, log.work);
        news
    }
}

pub(super) fn take_cuts(training: &mut Training, cuts: &[(usize, Cut)]) -> Result<()> {
    let Training { graph, pools, workers, .. } = training;
    for (future, cut) in cuts {
        workers[0].cuts_added += u64::from(pools.receive(*future, cut)?);
        for edge in graph.futures[*future].edges.iter().filter(|_| !cut.is_feasibility) {
            workers[0].arrivals[edge.child].clone_from(&cut.state);
        }
    }
    Ok(())
}

/// Logs another process's passes as if they had been made here, up to so many in all.
pub(super) fn take_passes(training: &mut Training, news: &News, most: usize) {
    if training.is_coarse() && !news.is_coarse {
        training.set_level(usize::MAX);
    }
    let (bound, time, log) = (training.bound(), Instant::now(), &mut training.log);
    (log.solves, log.work) = (log.solves + news.solves, log.work + news.work);
    let (costs, solves) =
        (news.costs.iter().take(most.saturating_sub(log.records.len())), log.solves);
    log.records.extend(costs.map(|&cost| Record { bound, cost, solves, time }));
}
