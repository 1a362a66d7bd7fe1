//! A graph, with what a run has learnt about its nodes.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use super::memo::Memo;
use crate::Stop;
use crate::benders::graph::{Graph, Stage};
use crate::benders::node::{Context, Node, Workspaces};
use crate::benders::parameters::{CUTS_PER_NODE, MIN_CUTS, STORED_NUMBERS};
use crate::benders::value::{CutModel, Stores};
use crate::branching::MipSolver;
use crate::lp::Fallback;

pub struct Nodes {
    pub(crate) graph: Graph,
    /// By stage.
    pub(crate) stores: Vec<Stores>,
    /// By stage and node. A leaf's model is only a basis.
    kept: Vec<Vec<(Mutex<CutModel>, Mutex<Memo>)>>,
    pub(crate) workspaces: Workspaces,
    /// Relaxed: it only counts.
    pass: AtomicU64,
    pub fallback: Option<Box<dyn Fallback>>,
    /// For the integer programs that are too hard for plain branch and bound.
    pub mip_solver: Option<Box<dyn MipSolver>>,
}

impl Nodes {
    pub fn new(graph: Graph, threads: usize) -> Self {
        let stages = || graph.stages.iter();
        let numbers: usize = stages().map(|s| s.members.len() * (s.program.incoming + 1)).sum();
        let most = (STORED_NUMBERS / numbers as f64).max(MIN_CUTS);
        let stores = |stage: &Stage| {
            let each = CUTS_PER_NODE + stage.program.incoming as f64;
            let capacities = stage.copies.iter().map(|copies| most.min(copies * each) as usize);
            Stores::new(capacities, graph.stages.len() > 2)
        };
        let counts: Vec<usize> = stages().map(|stage| stage.members.len()).collect();
        Self {
            stores: stages().map(stores).collect(),
            kept: stages()
                .map(|s| s.members.iter().map(|_| Default::default()).collect())
                .collect(),
            workspaces: Workspaces::new(threads, &counts),
            pass: AtomicU64::new(0),
            fallback: None,
            mip_solver: None,
            graph,
        }
    }

    pub(crate) fn context<'a>(
        &'a self,
        stop: &'a Stop,
        accuracy: f64,
        slack: f64,
        box_size: (f64, f64),
    ) -> Context<'a> {
        let (fallback, mip_solver) = (self.fallback.as_deref(), self.mip_solver.as_deref());
        Context {
            fallback,
            mip_solver,
            integer: None,
            stop,
            accuracy,
            slack,
            box_size,
            keeps_duals: false,
        }
    }

    pub(crate) fn model(&self, node: Node) -> MutexGuard<'_, CutModel> {
        self.kept[node.stage][node.index].0.lock()
    }

    pub(super) fn memo(&self, node: Node) -> MutexGuard<'_, Memo> {
        self.kept[node.stage][node.index].1.lock()
    }

    pub(crate) fn new_cuts(&self) -> u64 {
        self.stores.iter().map(Stores::added).sum()
    }

    /// It grows with every new cut and every wider box.
    pub(crate) fn progress(&self) -> u64 {
        self.new_cuts() + self.workspaces.counts().widened
    }

    pub(super) fn pass(&self) -> u64 {
        self.pass.load(Relaxed)
    }

    /// Evaluations from before this are used again only if they left no gap.
    pub(crate) fn begin_pass(&self) {
        let ended = self.pass.fetch_add(1, Relaxed);
        for (_, memo) in self.kept[..self.kept.len() - 1].iter().flatten() {
            memo.lock().keep_only(ended);
        }
    }
}
