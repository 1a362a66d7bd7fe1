//! Nodes' programs and factors, kept from one solve to the next within a limit on their memory.

use parking_lot::Mutex;

use super::context::Node;
use super::extended::Extended;
use super::solver::Solver;
use crate::benders::parameters::{KEPT_BYTES, KEPT_NODES};

/// A solver, with the program that it solved last.
#[derive(Default)]
pub struct Live {
    /// The node of its stage whose matrix is factorised. None unless the latest solve ended well.
    pub owner: Option<usize>,
    pub solver: Solver,
    /// None for a leaf, which has its stage's program as it is.
    pub extended: Option<Extended>,
}

impl Live {
    fn bytes(&self) -> usize {
        self.solver.simplex.bytes() + self.extended.as_ref().map_or(0, Extended::bytes)
    }
}

/// Those that no thread is using, by stage and node. A stage that keeps none has no places.
pub struct Kept(Vec<Vec<Mutex<Option<Box<Live>>>>>);

impl Kept {
    /// With the number of nodes in each stage.
    pub fn new(nodes: impl Iterator<Item = usize>) -> Self {
        let counts = nodes.map(|count| if count <= KEPT_NODES { count } else { 0 });
        Self(counts.map(|count| (0..count).map(|_| Mutex::default()).collect()).collect())
    }

    /// Puts `live` away if it fits, and replaces it with the node's own if that was kept.
    pub fn exchange(&self, live: &mut Box<Live>, node: Node) {
        let places = &self.0[node.stage];
        if places.is_empty() || live.owner == Some(node.index) {
            return;
        }
        let allowed = KEPT_BYTES / (self.0.len() * places.len());
        let own = places[node.index].lock().take();
        if let Some(owner) = live.owner.filter(|_| live.bytes() <= allowed) {
            *places[owner].lock() = Some(std::mem::replace(live, own.unwrap_or_default()));
        } else if let Some(own) = own {
            *live = own;
        }
    }
}
