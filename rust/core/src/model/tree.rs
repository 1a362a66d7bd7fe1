//! The scenario tree: which scenarios share which node at each stage.

use std::collections::HashMap;
use std::ops::Range;

use crate::Result;
use crate::error::require;

/// How far from 1 the probabilities may sum and still count as rounded, as in 0.33, 0.33, 0.33.
const ROUNDING: f64 = 0.0101;

/// Nodes are numbered stage after stage, and within a stage by their first scenario.
#[derive(Clone, Debug)]
pub struct Tree {
    stages: usize,
    /// Scenarios × stages.
    nodes: Vec<usize>,
    /// The first node of each stage, then the number of nodes.
    stage_start: Vec<usize>,
    bundles: Vec<Vec<usize>>,
    probabilities: Vec<f64>,
}

impl Tree {
    /// `labels` is scenarios × stages; scenarios with the same label at a stage share its node.
    pub fn new(labels: &[i64], stages: usize, probabilities: &[f64]) -> Result<Self> {
        require!(stages > 0, "a tree needs at least one stage");
        let scenarios = labels.len() / stages;
        require!(scenarios > 0, "a tree needs at least one scenario");
        require!(
            probabilities.len() == scenarios,
            "there are {} probabilities for {scenarios} scenarios; give one a scenario",
            probabilities.len()
        );
        let mut nodes = vec![0; scenarios * stages];
        let mut bundles: Vec<Vec<usize>> = Vec::new();
        let mut stage_start = vec![0];
        for t in 0..stages {
            let mut known = HashMap::new();
            for s in 0..scenarios {
                let node = *known.entry(labels[s * stages + t]).or_insert_with(|| {
                    bundles.push(Vec::new());
                    bundles.len() - 1
                });
                bundles[node].push(s);
                nodes[s * stages + t] = node;
                let first = bundles[node][0];
                require!(
                    t > 0 || node == 0,
                    "scenarios 0 and {s} already differ at stage 0, so they share no decision; \
                     add a first stage that is the same for all scenarios"
                );
                require!(
                    t == 0 || nodes[s * stages + t - 1] == nodes[first * stages + t - 1],
                    "the partitions do not nest: scenarios {first} and {s} share stage {t} but \
                     not stage {}; a bundle may split from one stage to the next, never merge",
                    t - 1
                );
            }
            stage_start.push(bundles.len());
        }
        let probabilities = normalised(probabilities)?;
        Ok(Self { stages, nodes, stage_start, bundles, probabilities })
    }

    /// The uniform tree in which each node of stage `t` has `branching[t]` children.
    pub fn from_branching(branching: &[usize]) -> Result<Self> {
        let scenarios: usize = branching.iter().product();
        let below = |t: usize| branching[t..].iter().product::<usize>();
        let labels: Vec<i64> = (0..scenarios)
            .flat_map(|s| (0..=branching.len()).map(move |t| (s / below(t)) as i64))
            .collect();
        Self::new(&labels, branching.len() + 1, &vec![1.0 / scenarios as f64; scenarios])
    }

    pub fn scenarios(&self) -> usize {
        self.probabilities.len()
    }

    pub fn stages(&self) -> usize {
        self.stages
    }

    pub fn node_count(&self) -> usize {
        self.bundles.len()
    }

    pub fn probabilities(&self) -> &[f64] {
        &self.probabilities
    }

    /// The expectation of one value a scenario.
    pub fn mean(&self, values: &[f64]) -> f64 {
        self.probabilities.iter().zip(values).map(|(p, value)| p * value).sum()
    }

    /// A scenario's node at each stage.
    pub fn path(&self, scenario: usize) -> &[usize] {
        &self.nodes[scenario * self.stages..(scenario + 1) * self.stages]
    }

    pub fn nodes_at(&self, stage: usize) -> Range<usize> {
        self.stage_start[stage]..self.stage_start[stage + 1]
    }

    /// The scenarios that pass through a node, in increasing order.
    pub fn bundle(&self, node: usize) -> &[usize] {
        &self.bundles[node]
    }
}

fn normalised(probabilities: &[f64]) -> Result<Vec<f64>> {
    for (s, p) in probabilities.iter().enumerate() {
        require!(
            p.is_finite() && *p >= 0.0,
            "the probability of scenario {s} is {p}; it must be a number from 0 to 1"
        );
    }
    let total: f64 = probabilities.iter().sum();
    require!(
        (total - 1.0).abs() <= ROUNDING,
        "the probabilities sum to {total}, not 1; if they are weights, divide them by their sum"
    );
    // Leaving a sum that is 1 but for its last bits alone makes saving and loading exact.
    let exact = (total - 1.0).abs() <= f64::EPSILON * probabilities.len() as f64;
    Ok(probabilities.iter().map(|p| if exact { *p } else { p / total }).collect())
}
