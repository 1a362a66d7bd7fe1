//! Futures with the same children get their bounds from the same solves.

use std::collections::BTreeMap;

use crate::sddp::graph::{Edge, Graph, ROOT};

pub(super) struct Groups {
    /// Each group after those of its children, as far as cycles allow. The root's is the last.
    pub members: Vec<Vec<usize>>,
    /// By future. One without edges is in none.
    pub of: Vec<usize>,
}

impl Groups {
    pub fn of(graph: &Graph) -> Self {
        let mut own = Self { members: Vec::new(), of: vec![usize::MAX; graph.futures.len()] };
        let mut known = BTreeMap::new();
        for &future in graph.backwards.iter().filter(|&&k| !graph.futures[k].edges.is_empty()) {
            let children: Vec<_> = graph.futures[future].edges.iter().map(|e| e.child).collect();
            let group = *known.entry((future == ROOT, children)).or_insert(own.members.len());
            own.members.resize(own.members.len().max(group + 1), Vec::new());
            own.members[group].push(future);
            own.of[future] = group;
        }
        own
    }

    pub fn edges<'a>(&self, graph: &'a Graph, group: usize) -> &'a [Edge] {
        &graph.futures[self.members[group][0]].edges
    }

    pub fn mean_size(&self) -> f64 {
        self.members.iter().map(Vec::len).sum::<usize>() as f64 / self.members.len() as f64
    }
}
