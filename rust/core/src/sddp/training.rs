//! Passes on all threads at once. Each thread has its own, under the cuts that all have made so far,
//! and waits for no other's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use rand::{RngCore, SeedableRng};
use rand_pcg::Pcg64Mcg;
use rayon::prelude::*;

use super::graph::{Graph, ROOT};
use super::node::{Context, Looseness};
use super::parameters::*;
use super::pool::Pools;
use super::worker::{Event, Shared, Trial, Worker};
use crate::Result;

/// One pass.
#[derive(Clone, Copy)]
pub struct Record {
    pub bound: f64,
    /// Of its forward path, or ∞ if it had none.
    pub cost: f64,
    pub solves: u64,
    pub time: Instant,
}

#[derive(Default)]
pub(super) struct Log {
    pub records: Vec<Record>,
    /// Of the passes that have ended.
    pub work: f64,
    pub solves: u64,
    /// How finely passes now tell outcomes apart, and the first that did so.
    level: usize,
    since: usize,
    /// What ends the run.
    pub event: Option<Event>,
}

impl Log {
    /// By how much the later half of the passes at this level has raised the bound, as a share.
    pub fn gain(&self) -> f64 {
        let own = &self.records[self.since..];
        let (Some(earlier), Some(last)) = (own.get(own.len().saturating_sub(1) / 2), own.last())
        else {
            return f64::INFINITY;
        };
        crate::runtime::relative_gap(last.bound, earlier.bound, 1e-9)
    }

    /// The passes at this level.
    pub fn passes(&self) -> usize {
        self.records.len() - self.since
    }
}

pub(super) struct Training {
    pub graph: Arc<Graph>,
    pub pools: Pools,
    pub workers: Vec<Worker>,
    pub log: Log,
    levels: usize,
    /// Whether curves and integers are now solved as finely as a policy's.
    pub is_exact: bool,
}

impl Training {
    pub fn new(graph: Arc<Graph>, pools: Pools, threads: usize, seed: u64) -> Self {
        let mut seeds = Pcg64Mcg::seed_from_u64(seed);
        let worker = |_| Worker::new(&graph, seeds.next_u64(), NODE_BYTES / threads);
        let workers = (0..threads).map(worker).collect();
        let levels = graph.stages.iter().map(|stage| stage.levels()).max().unwrap_or(1);
        let is_exact =
            !graph.has_integers() && graph.stages.iter().all(|own| own.curves.is_empty());
        let mut own = Self { graph, pools, workers, log: Log::default(), levels, is_exact };
        own.set_level(0);
        own
    }

    pub fn bound(&self) -> f64 {
        bound(&self.graph, &self.pools)
    }

    pub fn is_coarse(&self) -> bool {
        self.log.level != usize::MAX
    }

    /// Curves and integers are solved only as finely as the bound still moves.
    pub fn looseness(&self) -> Looseness {
        Looseness::of(if self.is_exact {
            0.0
        } else {
            LOOSENESS * self.log.gain().max(CURVE_ACCURACY)
        })
    }

    pub fn set_level(&mut self, level: usize) {
        self.log.level = if level < self.levels - 1 { level } else { usize::MAX };
        self.log.since = self.log.records.len();
    }

    /// One thread's next pass goes backward through these, from the last.
    pub fn revisit(&mut self, trials: Vec<Trial>) {
        self.workers[0].revisit(&self.graph, trials);
    }

    /// Until the log has so many passes or so much work, or for a slice of time. Passes that are
    /// then under way go on in the next call.
    pub fn advance(&mut self, passes: usize, work: f64, cx: Context) -> Result<()> {
        let looseness = self.looseness();
        let Self { graph, pools, workers, log, .. } = self;
        let (began, level, log) = (Instant::now(), log.level, Mutex::new(log));
        // It guards no data: whatever a worker does before it sees the flag is sound.
        let is_over = AtomicBool::new(false);
        let shared = Shared { graph, pools, cx, level, looseness };
        let run = |worker: &mut Worker| {
            while !is_over.load(Relaxed) {
                let Some(event) =
                    worker.step(shared).inspect_err(|_| is_over.store(true, Relaxed))?
                else {
                    continue;
                };
                let log = &mut **log.lock();
                log.work += std::mem::take(&mut worker.space.scratch.work) as f64;
                log.solves += std::mem::take(&mut worker.space.solves);
                match event {
                    Event::Pass(cost) if log.records.len() < passes => {
                        let (bound, time) = (bound(graph, pools), Instant::now());
                        log.records.push(Record { bound, cost, solves: log.solves, time });
                    }
                    Event::Pass(_) => {}
                    other => drop(log.event.get_or_insert(other)),
                }
                let is_due = log.records.len() >= passes || log.work >= work;
                if is_due || log.event.is_some() || has_served(log) || began.elapsed() > SLICE {
                    is_over.store(true, Relaxed);
                }
            }
            Ok(())
        };
        let outcome = workers.par_iter_mut().with_max_len(1).try_for_each(run);
        if has_served(log.into_inner()) {
            self.set_level(level + 1);
        }
        outcome
    }
}

fn bound(graph: &Graph, pools: &Pools) -> f64 {
    pools.cuts(ROOT).optimality.best(&graph.initial)
}

/// Whether the clusters of outcomes have given what they can.
fn has_served(log: &Log) -> bool {
    log.level != usize::MAX && log.passes() >= COARSE_PASSES && log.gain() <= COARSE_GAIN
}
