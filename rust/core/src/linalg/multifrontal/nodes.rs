//! One level's variables as nodes, and its nodes by their patterns.

use std::collections::HashMap;

use super::NONE;
use crate::linalg::Pattern;
use crate::{Result, Stop};

/// Patterns of one shape are joined if that adds at most this share to the entries of either. They
/// differ where a coefficient happens to be zero.
const GROWTH: f64 = 0.3;
/// A pattern is compared with so many earlier ones.
const CANDIDATES: usize = 4;

/// Two variables, and the place of a value that belongs between them.
#[derive(Clone, Copy)]
pub(super) struct Entry(pub u32, pub u32, pub u32);

/// A pattern in a node's numbering, which has its own variables and then its border's.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Shape {
    pub own: usize,
    pub all: usize,
    /// Sorted, each with its lesser variable first.
    pub entries: Vec<(u32, u32)>,
}

/// Nodes whose patterns are all parts of one.
pub(super) struct Class {
    pub shape: Shape,
    pub members: Vec<u32>,
}

pub(super) struct Nodes {
    /// By node: its variables, and the places of its entries' values.
    pub vars: Pattern,
    pub sources: Pattern,
    /// By node, its own pattern among `shapes`.
    kinds: Vec<u32>,
    shapes: Vec<Shape>,
    /// For each entry that has several values, their places. Their sums get the next free places.
    pub sums: Pattern,
}

impl Nodes {
    /// `members` are the level's variables in order, and each entry has one of them. `local` holds
    /// `NONE` for every variable, before and after.
    pub fn new(
        members: &[u32],
        entries: Vec<Entry>,
        free_place: usize,
        local: &mut [u32],
        stop: &Stop,
    ) -> Result<Self> {
        (0..).zip(members).for_each(|(k, &var)| local[var as usize] = k);
        let (labels, count) = components(members.len(), &entries, local);
        let own = Pattern::grouped(
            count,
            local.len(),
            labels.iter().copied().zip(members.iter().copied()),
        );
        let label =
            |entry: &Entry| labels[local[entry.0 as usize].min(local[entry.1 as usize]) as usize];
        let owned = Pattern::grouped(count, entries.len(), entries.iter().map(label).zip(0..));
        members.iter().for_each(|&var| local[var as usize] = NONE);

        let [vars, sources, sums] = [(); 3].map(|()| Pattern::empty(NONE as usize));
        let mut nodes = Self { vars, sources, sums, kinds: Vec::new(), shapes: Vec::new() };
        let (mut known, mut shape) = (HashMap::new(), Shape::default());
        let (mut vars, mut keyed) = (Vec::new(), Vec::new());
        for node in 0..count {
            stop.check()?;
            let entries = owned.major(node).iter().map(|&k| entries[k as usize]);
            vars.extend(own.major(node));
            shape.own = vars.len();
            vars.iter().for_each(|&var| local[var as usize] = 0);
            for var in entries.clone().flat_map(|Entry(a, b, _)| [a, b]) {
                if std::mem::replace(&mut local[var as usize], 0) == NONE {
                    vars.push(var);
                }
            }
            vars[shape.own..].sort_unstable();
            (0..).zip(&vars).for_each(|(k, &var)| local[var as usize] = k);
            keyed.clear();
            keyed.extend(entries.map(|Entry(a, b, source)| {
                let (a, b) = (local[a as usize], local[b as usize]);
                (u64::from(a.min(b)) << 32 | u64::from(a.max(b)), source)
            }));
            keyed.sort_unstable_by_key(|entry| entry.0);
            shape.all = vars.len();
            shape.entries.clear();
            nodes.sources.push_major(keyed.chunk_by(|a, b| a.0 == b.0).map(|equal| {
                shape.entries.push(((equal[0].0 >> 32) as u32, equal[0].0 as u32));
                if let [(_, source)] = equal {
                    return *source as usize;
                }
                nodes.sums.push_major(equal.iter().map(|entry| entry.1 as usize));
                free_place + nodes.sums.majors() - 1
            }));
            let latest = nodes.kinds.last().filter(|&&kind| nodes.shapes[kind as usize] == shape);
            let kind = latest.or_else(|| known.get(&shape)).copied().unwrap_or_else(|| {
                known.insert(shape.clone(), nodes.shapes.len() as u32);
                nodes.shapes.push(shape.clone());
                nodes.shapes.len() as u32 - 1
            });
            nodes.kinds.push(kind);
            vars.iter().for_each(|&var| local[var as usize] = NONE);
            nodes.vars.push_major(vars.drain(..).map(|var| var as usize));
        }
        Ok(nodes)
    }

    pub fn classes(&self) -> Vec<Class> {
        let (mut classes, mut alike) = (Vec::<Class>::new(), HashMap::<_, Vec<usize>>::new());
        let mut class_of = Vec::new();
        for shape in &self.shapes {
            let earlier = alike.entry((shape.own, shape.all)).or_default();
            let joined = earlier.iter().rev().take(CANDIDATES).find_map(|&class| {
                let known = &classes[class].shape.entries;
                let mut both = [&known[..], &shape.entries].concat();
                both.sort();
                both.dedup();
                let least = known.len().min(shape.entries.len());
                (both.len() as f64 <= (1.0 + GROWTH) * least as f64).then_some((class, both))
            });
            if let Some((class, both)) = joined {
                classes[class].shape.entries = both;
                class_of.push(class);
            } else {
                earlier.push(classes.len());
                class_of.push(classes.len());
                classes.push(Class { shape: shape.clone(), members: Vec::new() });
            }
        }
        for (node, &kind) in (0..).zip(&self.kinds) {
            classes[class_of[kind as usize]].members.push(node);
        }
        classes
    }

    /// For each entry of a node's class, the place of the node's value, or `zero` if it has none.
    pub fn sources_in(&self, class: &Shape, node: usize, zero: u32, places: &mut Vec<u32>) {
        let own = self.shapes[self.kinds[node] as usize].entries.iter();
        let mut own = own.zip(self.sources.major(node)).peekable();
        places.clear();
        places.extend(class.entries.iter().map(|entry| {
            own.next_if(|(own, _)| *own == entry).map_or(zero, |(_, &source)| source)
        }));
    }
}

/// Each member's connected component, numbered in the order of their first members, and how many
/// there are.
fn components(members: usize, entries: &[Entry], local: &[u32]) -> (Vec<u32>, usize) {
    fn root(parents: &mut [u32], mut var: u32) -> u32 {
        while parents[var as usize] != var {
            parents[var as usize] = parents[parents[var as usize] as usize];
            var = parents[var as usize];
        }
        var
    }
    let mut parents: Vec<u32> = (0..members as u32).collect();
    for &Entry(a, b, _) in entries {
        let (a, b) = (local[a as usize], local[b as usize]);
        if a != NONE && b != NONE {
            let (a, b) = (root(&mut parents, a), root(&mut parents, b));
            parents[a.max(b) as usize] = a.min(b);
        }
    }
    // A parent comes before its children, so it has its label already.
    let mut count = 0;
    for var in 0..members {
        let parent = parents[var] as usize;
        parents[var] = if parent == var { count } else { parents[parent] };
        count += u32::from(parent == var);
    }
    (parents, count as usize)
}
