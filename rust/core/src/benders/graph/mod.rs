//! The distinct nodes of each stage, and the edges to their children.
//!
//! Tree nodes with the same numbers and the same future are one node here. The tree is never
//! listed: a pass walks it by following the edges.

mod likeness;

pub use self::likeness::by_likeness;
use super::node::{Node, StageProgram};
use super::value::Edge;
use crate::Result;
use crate::error::require;
use crate::model::Family;

/// One stage as the caller gives it, already scaled.
pub struct Layer {
    /// The first columns stand for the state that the parent passes on, which is its `listed`
    /// columns. The members are the distinct sets of numbers.
    pub family: Family,
    /// Those of its own columns that must be whole, counted from the first after the state.
    pub integer: Vec<usize>,
    /// By node.
    pub members: Vec<usize>,
    pub futures: Vec<usize>,
    /// Where each future begins among the edges, and then their number.
    pub starts: Vec<usize>,
    /// By edge: a node of the next stage, and its conditional probability.
    pub children: Vec<usize>,
    pub probabilities: Vec<f64>,
}

pub struct Stage {
    pub program: StageProgram,
    pub members: Vec<usize>,
    /// By node, how many nodes of the tree it stands for.
    pub copies: Vec<f64>,
    futures: Vec<usize>,
    starts: Vec<usize>,
    edges: Vec<Edge>,
}

impl Stage {
    pub fn edges(&self, node: usize) -> &[Edge] {
        &self.edges[self.starts[self.futures[node]]..self.starts[self.futures[node] + 1]]
    }
}

pub struct Graph {
    pub(super) stages: Vec<Stage>,
}

impl Graph {
    pub fn new(layers: Vec<Layer>) -> Result<Self> {
        let mut stages: Vec<Stage> = Vec::new();
        let later: Vec<usize> = layers.iter().skip(1).map(|l| l.members.len()).chain([0]).collect();
        for (layer, later) in layers.into_iter().zip(later) {
            let Layer { family, integer, members, futures, starts, children, probabilities } =
                layer;
            require!(
                members.len() == futures.len()
                    && members.iter().all(|&member| member < family.scenarios.len())
                    && futures.iter().all(|&future| future + 1 < starts.len())
                    && starts.is_sorted_by(|a, b| if later > 0 { a < b } else { a == b })
                    && starts.last() == Some(&children.len())
                    && children.len() == probabilities.len()
                    && children.iter().all(|&child| child < later),
                "the arrays of stage {} do not fit together",
                stages.len()
            );
            let mut copies = vec![f64::from(stages.is_empty()); members.len()];
            if let Some(before) = stages.last() {
                for (node, count) in before.copies.iter().enumerate() {
                    before.edges(node).iter().for_each(|edge| copies[edge.child] += count);
                }
            }
            let incoming = stages.last().map_or(0, |stage| stage.program.outgoing.len());
            let edges = children.into_iter().zip(probabilities);
            let edges = edges.map(|(child, probability)| Edge { child, probability }).collect();
            let program = StageProgram::new(family, incoming, integer)?;
            stages.push(Stage { program, members, copies, futures, starts, edges });
        }
        require!(
            stages.first().is_some_and(|root| root.members.len() == 1),
            "a graph has one root"
        );
        require!(
            stages.len() <= 2 || stages[1..].iter().all(|stage| stage.program.integer.is_empty()),
            "only a graph of two stages may have integers after the first"
        );
        // A child must not refuse a state that is within its parent's tolerance.
        let least = |a: (f64, f64), stage: &Stage| {
            (a.0.min(stage.program.floors.0), a.1.min(stage.program.floors.1))
        };
        let floors = stages.iter().fold((1.0, 1.0), least);
        // A cut must hold for the largest state that any other stage may bring about.
        let largest_bound =
            stages.iter().map(|stage| stage.program.largest_bound).fold(0.0, f64::max);
        let largest_cost =
            stages.iter().map(|stage| stage.program.largest_cost).fold(1.0, f64::max);
        for Stage { program, .. } in &mut stages {
            (program.floors, program.largest_bound, program.largest_cost) =
                (floors, largest_bound, largest_cost);
        }
        Ok(Self { stages })
    }

    pub(super) fn node(&self, stage: usize, index: usize) -> Node<'_> {
        let Stage { program, members, .. } = &self.stages[stage];
        Node { program, member: members[index], stage, index }
    }

    pub(super) fn root(&self) -> Node<'_> {
        self.node(0, 0)
    }

    pub(super) fn edges(&self, node: Node) -> &[Edge] {
        self.stages[node.stage].edges(node.index)
    }

    pub fn has_integers(&self) -> bool {
        self.stages.iter().any(|stage| !stage.program.integer.is_empty())
    }

    /// If so, the caller has seen to it that the root passes on only binary columns.
    pub fn has_integer_recourse(&self) -> bool {
        self.stages.get(1).is_some_and(|stage| !stage.program.integer.is_empty())
    }

    /// The number of nodes in the tree that the graph stands for.
    pub fn tree_size(&self) -> f64 {
        self.stages.iter().flat_map(|stage| &stage.copies).sum()
    }

    /// The number of children along one path.
    pub fn path_size(&self) -> f64 {
        let mean = |stage: &Stage| stage.edges.len() as f64 / (stage.starts.len() - 1) as f64;
        self.stages.iter().map(mean).sum()
    }
}
