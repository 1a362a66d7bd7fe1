//! A workspace for each thread.

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};

use super::workspace::{Counts, Workspace};

pub struct Workspaces(Vec<CachePadded<Mutex<Workspace>>>);

impl Workspaces {
    pub fn new(threads: usize, stages: usize) -> Self {
        Self((0..threads.max(1)).map(|_| Mutex::new(Workspace::new(stages)).into()).collect())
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
