//! Decisions that were found on the whole tree, for integer stages whose cuts cannot be exact.

use super::graph::Graph;
use super::parameters::PLAN_MATCH;

/// From this state and under this outcome, a node leaves the `target`.
#[derive(Clone)]
pub struct Plan {
    pub node: usize,
    pub outcome: usize,
    pub state: Vec<f64>,
    pub target: Vec<f64>,
}

impl Plan {
    pub(super) fn fits(&self, graph: &Graph) -> bool {
        graph.stages.get(self.node).is_some_and(|stage| self.outcome < stage.outcomes().len())
            && graph.is_state(&self.state)
            && graph.is_state(&self.target)
    }

    pub(super) fn applies(&self, graph: &Graph, state: &[f64], outcome: &[f64]) -> bool {
        let is_near = |own: &[f64], other: &[f64], share: f64| {
            own.iter()
                .zip(other)
                .all(|(a, b)| a == b || (a - b).abs() <= share * (1.0 + a.abs().min(b.abs())))
        };
        is_near(&self.state, state, PLAN_MATCH.0)
            && is_near(graph.stages[self.node].outcomes().row(self.outcome), outcome, PLAN_MATCH.1)
    }
}
