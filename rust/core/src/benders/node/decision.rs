//! Feasible decisions for a subtree.

use std::collections::HashMap;
use std::sync::Arc;

use crate::benders::value::Edge;
use crate::linalg::dense;

/// Tree nodes with the same numbers, future and state may share one.
#[derive(Debug)]
pub struct Decision {
    /// The node's own columns.
    pub x: Vec<f64>,
    /// In the order of the node's edges.
    pub children: Vec<Arc<Decision>>,
    /// The expected cost from here on, and the sum of the sizes of its terms.
    pub value: f64,
    pub magnitude: f64,
    /// By how much that cost may be too low, since the rows hold only to a tolerance.
    pub error: f64,
}

/// One stage's distinct decisions.
#[derive(Default)]
pub struct Table {
    /// Decisions × columns.
    pub x: Vec<f64>,
    /// Where each decision's children begin among `children`, which are rows of the next table.
    pub starts: Vec<usize>,
    pub children: Vec<usize>,
}

impl Decision {
    /// Of a node, without what follows it.
    pub fn alone(cost: &[f64], x: Vec<f64>) -> Self {
        let (value, magnitude) = (dense::dot(cost, &x), dense::sum(cost, &x, |c, x| (c * x).abs()));
        Self { x, children: Vec::new(), value, magnitude, error: 0.0 }
    }

    /// Of a node alone, with these children after it.
    pub fn followed_by(mut self, edges: &[Edge], children: Vec<Arc<Self>>) -> Self {
        for (edge, child) in edges.iter().zip(&children) {
            self.value += edge.probability * child.value;
            self.magnitude += edge.probability * child.magnitude;
            self.error += edge.probability * child.error;
        }
        Self { children, ..self }
    }

    pub fn tables(&self) -> Vec<Table> {
        let (mut tables, mut level) = (Vec::new(), vec![self]);
        while !level.is_empty() {
            let mut table = Table::default();
            let (mut next, mut known) = (Vec::new(), HashMap::new());
            table.x.reserve_exact(level.len() * level[0].x.len());
            for decision in level {
                table.x.extend(&decision.x);
                table.starts.push(table.children.len());
                for child in &decision.children {
                    let row = match Arc::strong_count(child) {
                        1 => next.len(),
                        _ => *known.entry(Arc::as_ptr(child)).or_insert(next.len()),
                    };
                    next.extend((row == next.len()).then_some(&**child));
                    table.children.push(row);
                }
            }
            tables.push(table);
            level = next;
        }
        tables
    }
}
