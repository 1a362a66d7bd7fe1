//! Which worker gets which scenario, for oracles whose workers hold only some.

use std::collections::HashMap;

pub struct Placement {
    owners: Vec<usize>,
    copies: HashMap<usize, Vec<usize>>,
    /// By worker, how many scenarios it holds in either way.
    counts: Vec<usize>,
}

impl Placement {
    /// Each scenario has an owner, who gets every call that is waited for. A worker may also
    /// have `copies` of a few of the others' scenarios, for asynchronous steps only.
    pub fn new(owners: Vec<usize>, copies: HashMap<usize, Vec<usize>>) -> Self {
        let workers = owners.iter().chain(copies.keys()).max().map_or(0, |last| last + 1);
        let mut counts = vec![0; workers];
        owners.iter().for_each(|&owner| counts[owner] += 1);
        copies.iter().for_each(|(&worker, scenarios)| counts[worker] += scenarios.len());
        Self { owners, copies, counts }
    }

    pub fn workers(&self) -> usize {
        self.counts.len()
    }

    pub fn owner(&self, scenario: usize) -> usize {
        self.owners[scenario]
    }

    pub fn copies(&self, worker: usize) -> &[usize] {
        self.copies.get(&worker).map_or(&[], Vec::as_slice)
    }

    pub fn count(&self, worker: usize) -> usize {
        self.counts.get(worker).copied().unwrap_or(0)
    }
}
