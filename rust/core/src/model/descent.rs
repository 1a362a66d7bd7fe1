//! Choosing the shared decisions down the tree, so that every scenario stays feasible.
//!
//! At each shared node one scenario, its *decider*, chooses the node's variables with the earlier
//! decisions fixed. A scenario that those leave infeasible becomes the decider of the node above
//! it, which is then decided again. The caller solves the subproblems.

use std::collections::HashMap;

use super::Sharing;

/// How often one node may be decided again.
const MAX_RETRIES: u8 = 12;
/// The solves that a descent may take: a fixed number, and some for each node and scenario.
const MAX_SOLVES: (usize, usize) = (100, 4);

/// By node. A node without one is decided by its likeliest scenario.
pub type Deciders = HashMap<usize, usize>;

/// A scenario is to choose the variables of its node at this stage. At the scenario's depth, the
/// *leaf*, it is to choose all that it shares with no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Task {
    pub stage: usize,
    pub scenario: usize,
}

pub enum Reply {
    /// The node's values; none for a leaf.
    Decided(Vec<f64>),
    /// The earlier decisions leave the scenario no feasible point.
    Infeasible,
    /// The task is to be given again.
    Again,
}

pub struct Descent<'a> {
    sharing: &'a Sharing,
    /// A node vector: the targets, replaced by the decisions as they are made.
    pub nodes: Vec<f64>,
    /// By node, and then by leaf.
    decided: Vec<bool>,
    retries: Vec<u8>,
    solves_left: usize,
}

impl<'a> Descent<'a> {
    /// `targets` is a node vector.
    pub fn new(sharing: &'a Sharing, targets: Vec<f64>) -> Self {
        let (nodes, scenarios) = (sharing.tree.node_count(), sharing.scenarios());
        Self {
            sharing,
            nodes: targets,
            decided: vec![false; nodes + scenarios],
            retries: vec![0; nodes + scenarios],
            solves_left: MAX_SOLVES.0 + MAX_SOLVES.1 * (nodes + scenarios),
        }
    }

    pub fn is_leaf(&self, task: Task) -> bool {
        task.stage == self.sharing.depth(task.scenario)
    }

    /// Whether the task's node has been decided before, in a way that did not suit all.
    pub fn is_retry(&self, task: Task) -> bool {
        self.retries[self.slot(task)] > 0
    }

    /// Decides all that lies on these scenarios' paths, and returns whether that succeeded.
    /// `solve` gets tasks of distinct scenarios, which it may solve at the same time.
    pub fn complete<E>(
        &mut self,
        scenarios: &[usize],
        deciders: &mut Deciders,
        mut solve: impl FnMut(&Self, &[Task]) -> Result<Vec<Reply>, E>,
    ) -> Result<bool, E> {
        loop {
            let tasks = self.ready(scenarios, deciders);
            if tasks.is_empty() {
                return Ok(true);
            }
            let mut infeasible = Vec::new();
            for (&task, reply) in tasks.iter().zip(solve(self, &tasks)?) {
                let slot = self.slot(task);
                match reply {
                    Reply::Decided(values) if !self.is_leaf(task) => {
                        self.nodes[self.sharing.node(slot)].copy_from_slice(&values);
                        self.decided[slot] = true;
                    }
                    Reply::Decided(_) => self.decided[slot] = true,
                    Reply::Infeasible => infeasible.push(task),
                    Reply::Again => {}
                }
            }
            self.solves_left = self.solves_left.saturating_sub(tasks.len());
            if self.solves_left == 0 || !infeasible.iter().all(|&task| self.reopen(task, deciders))
            {
                return Ok(false);
            }
        }
    }

    /// The task's index in `decided`.
    fn slot(&self, task: Task) -> usize {
        match self.is_leaf(task) {
            true => self.sharing.tree.node_count() + task.scenario,
            false => self.sharing.tree.path(task.scenario)[task.stage],
        }
    }

    /// The first undecided node, or leaf, of each of these scenarios.
    fn ready(&self, scenarios: &[usize], deciders: &Deciders) -> Vec<Task> {
        let (sharing, masses) = (self.sharing, self.sharing.masses());
        let (mut tasks, mut listed) = (Vec::new(), vec![false; self.decided.len()]);
        for &scenario in scenarios {
            let is_open = |&task: &Task| {
                let is_empty = !self.is_leaf(task) && sharing.stage(task.stage).is_empty();
                !is_empty && !self.decided[self.slot(task)]
            };
            let mut path = (0..=sharing.depth(scenario)).map(|stage| Task { stage, scenario });
            let Some(mut task) = path.find(is_open) else { continue };
            let slot = self.slot(task);
            if std::mem::replace(&mut listed[slot], true) {
                continue;
            }
            if !self.is_leaf(task) {
                let bundle = sharing.tree.bundle(slot).iter();
                let likeliest = || bundle.max_by(|&&a, &&b| masses[a].total_cmp(&masses[b]));
                task.scenario = *deciders.get(&slot).or_else(likeliest).unwrap_or(&scenario);
            }
            tasks.push(task);
        }
        tasks
    }

    /// Reopens the nearest node above an infeasible task. False if there is none, or it has been
    /// reopened too often.
    fn reopen(&mut self, task: Task, deciders: &mut Deciders) -> bool {
        let sharing = self.sharing;
        let Some(stage) = (0..task.stage).rfind(|&stage| !sharing.stage(stage).is_empty()) else {
            return false;
        };
        let node = sharing.tree.path(task.scenario)[stage];
        if !self.decided[node] {
            return true;
        }
        for &scenario in sharing.tree.bundle(node) {
            for stage in stage..=sharing.depth(scenario) {
                let slot = self.slot(Task { stage, scenario });
                self.decided[slot] = false;
            }
        }
        deciders.insert(node, task.scenario);
        self.retries[node] += 1;
        self.retries[node] <= MAX_RETRIES
    }
}
