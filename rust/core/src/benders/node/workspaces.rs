//! A workspace for each thread.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};

use super::live::Kept;
use super::workspace::{Counts, Workspace};

pub struct Workspaces(Vec<CachePadded<Mutex<Workspace>>>);

impl Workspaces {
    /// With the number of nodes in each stage.
    pub fn new(threads: usize, nodes: &[usize]) -> Self {
        let kept = Arc::new(Kept::new(nodes.iter().copied()));
        let workspace = |_| Mutex::new(Workspace::new(nodes.len(), kept.clone())).into();
        Self((0..threads.max(1)).map(workspace).collect())
    }

    /// It must not be held across a parallel iterator, in which the thread may take other work.
    pub fn mine(&self) -> MutexGuard<'_, Workspace> {
        self.0[rayon::current_thread_index().unwrap_or(0) % self.0.len()].lock()
    }

    pub fn threads(&self) -> usize {
        self.0.len()
    }

    pub fn counts(&self) -> Counts {
        self.0.iter().fold(Counts::default(), |sum, own| sum + own.lock().counts)
    }
}
