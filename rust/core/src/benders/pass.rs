//! What a pass of any of the methods works with.

use std::time::Instant;

use rand_pcg::Pcg64Mcg;

use super::best::Best;
use super::node::{Counts, Node};
use super::value::Stores;
use super::walk::Walk;
use crate::runtime::Stats;

pub struct Pass<'a> {
    pub walk: Walk<'a>,
    pub best: &'a mut Best,
    pub stats: &'a Stats,
    pub rng: &'a mut Pcg64Mcg,
    pub deadline: Option<Instant>,
}

impl<'a> Pass<'a> {
    pub fn root(&self) -> Node<'a> {
        self.walk.nodes.graph.root()
    }

    /// Of the root's children. A graph of one stage has none, and no edge to look any up by.
    pub fn stores(&self) -> &'a Stores {
        let stores = &self.walk.nodes.stores;
        stores.get(1).unwrap_or(&stores[0])
    }

    pub fn counts(&self) -> Counts {
        self.walk.nodes.workspaces.counts()
    }
}
