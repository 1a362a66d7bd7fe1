//! The open nodes of a search, and the bound that they and the closed ones prove.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::sync::Arc;

use super::parameters::{BOUND_ROUNDING, INTEGRALITY, PLUNGE};
use super::pseudocosts::{Pseudocosts, distances};
use crate::Result;
use crate::lp::Vertex;

/// A column's bounds in a node, and the chain of those that were set before.
struct Restriction {
    column: usize,
    range: (f64, f64),
    earlier: Option<Arc<Restriction>>,
}

impl Drop for Restriction {
    /// In a loop, since a chain may be too long for the stack.
    fn drop(&mut self) {
        let mut earlier = self.earlier.take();
        while let Some(mut link) = earlier.and_then(Arc::into_inner) {
            earlier = link.earlier.take();
        }
    }
}

#[derive(Clone)]
pub(crate) struct Node {
    pub bound: f64,
    /// The caller's count, which children do not inherit.
    pub effort: u32,
    restrictions: Option<Arc<Restriction>>,
    depth: u32,
    /// Until it is solved: the column, the side, the distance, and the parent's objective.
    origin: Option<(usize, usize, f64, f64)>,
}

impl Node {
    pub fn root() -> Self {
        Self { bound: f64::NEG_INFINITY, effort: 0, restrictions: None, depth: 0, origin: None }
    }

    pub fn is_root(&self) -> bool {
        self.restrictions.is_none()
    }

    pub fn restrict(&mut self, column: usize, range: (f64, f64)) {
        let earlier = self.restrictions.take();
        self.restrictions = Some(Arc::new(Restriction { column, range, earlier }));
    }

    /// The part of it in which these columns have the whole values nearest to `x`.
    pub fn fixed(&self, integer: &[usize], x: &[f64]) -> Self {
        let mut node = Self { origin: None, ..self.clone() };
        integer.iter().for_each(|&j| node.restrict(j, (x[j].round(), x[j].round())));
        node
    }

    /// Narrows the root's bounds to its own.
    pub fn apply(&self, lower: &mut [f64], upper: &mut [f64]) {
        let first = self.restrictions.as_deref();
        for link in std::iter::successors(first, |link| link.earlier.as_deref()) {
            lower[link.column] = lower[link.column].max(link.range.0);
            upper[link.column] = upper[link.column].min(link.range.1);
        }
    }

    /// Side 0 is below the value, and side 1 above it.
    pub(super) fn child(&self, column: usize, value: f64, side: usize) -> Self {
        let mut child = Self { effort: 0, depth: self.depth + 1, ..self.clone() };
        let ranges = [(f64::NEG_INFINITY, value.floor()), (value.ceil(), f64::INFINITY)];
        child.restrict(column, ranges[side]);
        child
    }
}

/// The greatest has the least bound, and among those is the deepest.
impl Ord for Node {
    fn cmp(&self, other: &Self) -> Ordering {
        other.bound.total_cmp(&self.bound).then(self.depth.cmp(&other.depth))
    }
}

impl PartialOrd for Node {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Node {}

/// The optimum of a node's linear program.
pub(crate) struct Relaxed {
    /// A lower bound, which the reduced costs prove.
    pub objective: f64,
    /// By column.
    pub x: Vec<f64>,
    pub reduced: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

impl Relaxed {
    /// Of the first `columns` variables of a vertex and its bounds.
    pub fn of(
        objective: f64,
        at: &Vertex,
        (lower, upper): (&[f64], &[f64]),
        columns: usize,
    ) -> Self {
        let [x, reduced, lower, upper] =
            [&at.values, &at.reduced, lower, upper].map(|vars| vars[..columns].to_vec());
        Self { objective, x, reduced, lower, upper }
    }
}

/// A node that has been taken must come back by `close`, `keep`, `defer`, `split` or `branch`.
pub(crate) struct Tree {
    open: BinaryHeap<Node>,
    /// To be taken first.
    next: Option<Node>,
    /// The least bound of all that has been cut off.
    closed: f64,
    pseudocosts: Pseudocosts,
}

impl Tree {
    /// A column's children are solved on trial until it has been branched on `reliable` times.
    pub fn new(columns: usize, reliable: u32) -> Self {
        let (next, pseudocosts) = (Some(Node::root()), Pseudocosts::new(columns, reliable));
        Self { open: BinaryHeap::new(), next, closed: f64::INFINITY, pseudocosts }
    }

    pub fn bound(&self) -> f64 {
        self.closed.min(self.open_bound())
    }

    /// Infinite if no node is open.
    pub fn open_bound(&self) -> f64 {
        self.open.peek().into_iter().chain(&self.next).fold(f64::INFINITY, |a, b| a.min(b.bound))
    }

    /// The next node whose bound is below the cutoff.
    pub fn take(&mut self, cutoff: f64) -> Option<Node> {
        loop {
            match self.next.take().or_else(|| self.open.pop())? {
                node if node.bound >= cutoff => self.close(node.bound),
                node => return Some(node),
            }
        }
    }

    pub fn close(&mut self, bound: f64) {
        self.closed = self.closed.min(bound);
    }

    /// It is taken next.
    pub fn keep(&mut self, node: Node) {
        self.open.extend(self.next.replace(node));
    }

    /// It is taken when its bound is the least.
    pub fn defer(&mut self, node: Node) {
        self.open.push(node);
    }

    /// At a fractional value, with no solution to go by.
    pub fn split(&mut self, node: &Node, column: usize, value: f64) {
        self.open
            .extend([0, 1].map(|side| Node { origin: None, ..node.child(column, value, side) }));
    }

    /// Takes note of a lower bound that solving a node has given.
    pub fn raise(&mut self, node: &mut Node, objective: f64) {
        if let Some((column, side, distance, before)) = node.origin.take() {
            self.pseudocosts.learn(column, side, distance, objective - before);
        }
        node.bound = node.bound.max(objective);
    }

    /// Splits a node at a fractional column, or closes it if there is none. `probe` gives a lower
    /// bound for a child.
    pub fn branch(
        &mut self,
        mut node: Node,
        (relaxed, integer): (&Relaxed, &[usize]),
        cutoff: f64,
        mut probe: impl FnMut(&Node) -> Result<f64>,
    ) -> Result<()> {
        let Relaxed { objective, x, .. } = relaxed;
        let least = if is_nearly_whole(integer, x) { 0.0 } else { INTEGRALITY };
        let values = integer.iter().map(|&j| (j, x[j]));
        let fractional: Vec<_> = values.filter(|(_, v)| (v - v.round()).abs() > least).collect();
        self.fix_by_reduced_costs(&mut node, relaxed, integer, cutoff);
        let probe = |column: usize, side| probe(&node.child(column, x[column], side));
        let Some(choice) = self.pseudocosts.choose(&fractional, (*objective, cutoff), probe)?
        else {
            self.close(node.bound);
            return Ok(());
        };
        let (column, value) = (choice.column, x[choice.column]);
        let [below, above] = [0, 1].map(|side| {
            let is_unsolved = choice.bounds[side] == f64::NEG_INFINITY;
            Node {
                bound: node.bound.max(choice.bounds[side]),
                origin: is_unsolved.then_some((column, side, distances(value)[side], *objective)),
                ..node.child(column, value, side)
            }
        });
        let goes_down = choice.gains[0] < choice.gains[1];
        let (first, second) = if goes_down { (below, above) } else { (above, below) };
        self.defer(second);
        let best = self.open_bound();
        if first.bound > best + PLUNGE * (cutoff - best) {
            self.defer(first);
        } else {
            self.keep(first);
        }
        Ok(())
    }

    /// Cuts off the values of a column at which its reduced cost alone reaches the cutoff.
    fn fix_by_reduced_costs(
        &mut self,
        node: &mut Node,
        at: &Relaxed,
        integer: &[usize],
        cutoff: f64,
    ) {
        for &j in integer {
            let (x, cost) = (at.x[j], at.reduced[j]);
            let steps = ((cutoff - at.objective) / cost.abs()).floor();
            let is_at_bound = x == if cost > 0.0 { at.lower[j] } else { at.upper[j] };
            if is_at_bound && (0.0..at.upper[j] - at.lower[j]).contains(&steps) {
                self.close(at.objective + (steps + 1.0) * cost.abs());
                node.restrict(j, (x - steps, x + steps));
            }
        }
    }
}

pub(crate) fn is_nearly_whole(integer: &[usize], x: &[f64]) -> bool {
    integer.iter().all(|&j| (x[j] - x[j].round()).abs() <= INTEGRALITY)
}

/// Rounds the bounds of these columns inwards, and returns whether they leave room.
pub(crate) fn round_bounds(integer: &[usize], lower: &mut [f64], upper: &mut [f64]) -> bool {
    let margin = |bound: f64| BOUND_ROUNDING * bound.abs().clamp(1.0, 1e6);
    for &j in integer {
        lower[j] = (lower[j] - margin(lower[j])).ceil();
        upper[j] = (upper[j] + margin(upper[j])).floor();
    }
    integer.iter().all(|&j| lower[j] <= upper[j])
}
