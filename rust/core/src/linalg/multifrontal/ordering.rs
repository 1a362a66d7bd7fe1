//! A fill-reducing order for a node's own variables, whose degrees count its border too.
//!
//! This is the quotient-graph method of Amestoy, Davis and Duff (1996). The border is a *halo*
//! (Pellegrini, Roman and Amestoy, 2000): its variables are counted but never chosen, which the
//! `amd` crate cannot do.

use super::NONE;
use crate::linalg::Pattern;
use crate::{Result, Stop};

/// A variable with more neighbours than this times the root of their number is ordered last.
const DENSE: f64 = 10.0;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Rule {
    Degree,
    /// Approximate mean fill (Rothberg and Eisenstat, 1998).
    Fill,
}

#[derive(Clone, Copy, Default)]
struct Variable {
    /// Its list in the arena holds its elements, and then the variables that it touches directly.
    start: usize,
    elements: u32,
    length: u32,
    /// How many variables it stands for, or 0 once it has gone.
    weight: u32,
    degree: u32,
    mark: u32,
    is_halo: bool,
}

/// The clique that an elimination leaves. It has its pivot's number.
#[derive(Clone, Copy, Default)]
struct Element {
    start: usize,
    /// Its halo variables come first.
    halo: u32,
    length: u32,
    /// The weight of its variables, or 0 once it is absorbed.
    size: u32,
    /// The part of that outside the newest element, if `mark` is that one's.
    outside: u32,
    mark: u32,
}

struct Graph {
    vars: Vec<Variable>,
    lists: Vec<u32>,
    elements: Vec<Element>,
    cliques: Vec<u32>,
    /// Variables that are eliminated together form a ring.
    next: Vec<u32>,
    queue: Buckets,
    mark: u32,
    /// The newest element's variables outside the halo, and the hashes of their lists.
    reached: Vec<u32>,
    hashes: Vec<(u32, u32)>,
    seen: Vec<u32>,
}

/// The groups of variables that are eliminated together, in order. `neighbours` has a major vector
/// for each of the node's own variables, and the border's come after those.
///
/// A `weak` variable waits until a neighbour has gone. Before that its pivot would be only the
/// regularisation, whose reciprocal swamps the digits of everything around it.
pub(super) fn order(
    neighbours: &Pattern,
    weak: &[bool],
    rule: Rule,
    stop: &Stop,
) -> Result<Pattern> {
    let (own, all) = (neighbours.majors(), neighbours.width());
    let degree = |var: usize| neighbours.major(var).len();
    let is_dense = |var: &usize| degree(*var) as f64 > DENSE * (all as f64).sqrt();
    let mut graph = Graph {
        vars: vec![Variable { weight: 1, is_halo: true, ..Variable::default() }; all],
        lists: (0..neighbours.count()).map(|place| neighbours.index(place) as u32).collect(),
        elements: vec![Element::default(); own],
        cliques: Vec::new(),
        next: (0..own as u32).collect(),
        queue: Buckets::new(own, all),
        mark: 0,
        reached: Vec::new(),
        hashes: Vec::new(),
        seen: vec![NONE; all],
    };
    for var in (0..own).rev().filter(|var| !is_dense(var)) {
        let (start, length) = (neighbours.span(var).start, degree(var) as u32);
        graph.vars[var] =
            Variable { start, length, degree: length, weight: 1, ..Variable::default() };
        graph.queue.insert(var as u32, if weak[var] { all as u32 } else { length });
    }
    let mut groups = Pattern::empty(own);
    while let Some(pivot) = graph.queue.pop() {
        stop.check()?;
        graph.eliminate(pivot, rule);
        let step = |&var: &u32| Some(graph.next[var as usize]).filter(|&next| next != pivot);
        groups.push_major(std::iter::successors(Some(pivot), step).map(|var| var as usize));
    }
    let mut dense: Vec<usize> = (0..own).filter(is_dense).collect();
    dense.sort_by_key(|&var| degree(var));
    dense.into_iter().for_each(|var| groups.push_major(std::iter::once(var)));
    Ok(groups)
}

impl Graph {
    fn eliminate(&mut self, pivot: u32, rule: Rule) {
        let mut new = self.gather(pivot);
        self.measure_overlaps();
        self.hashes.clear();
        for k in 0..self.reached.len() {
            let var = self.reached[k];
            if !self.prune(var, pivot) {
                new.size -= std::mem::take(&mut self.vars[var as usize].weight);
                self.next.swap(pivot as usize, var as usize);
            }
        }
        self.merge_twins();
        for &var in &self.reached {
            let own = &mut self.vars[var as usize];
            if own.weight > 0 {
                let clique = new.size - own.weight;
                own.degree = (own.degree + clique).min(self.seen.len() as u32 - 1);
                let square = |size: u32| f64::from(size).powi(2);
                let score = match rule {
                    Rule::Degree => own.degree,
                    Rule::Fill => {
                        let fill = square(own.degree) - square(clique);
                        (fill / f64::from(own.weight).sqrt()).sqrt().ceil() as u32
                    }
                };
                self.queue.insert(var, score);
                self.cliques.push(var);
            }
        }
        new.length = (self.cliques.len() - new.start) as u32;
        self.elements[pivot as usize] = new;
    }

    /// Marks the pivot's neighbours, and absorbs its elements. The new one has only its halo yet.
    fn gather(&mut self, pivot: u32) -> Element {
        self.mark += 1;
        self.reached.clear();
        self.vars[pivot as usize].weight = 0;
        let Variable { start, elements, length, .. } = self.vars[pivot as usize];
        let mut new = Element { start: self.cliques.len(), ..Element::default() };
        let mut reach = |var: u32, cliques: &mut Vec<u32>| {
            let own = &mut self.vars[var as usize];
            if own.weight > 0 && std::mem::replace(&mut own.mark, self.mark) != self.mark {
                new.size += own.weight;
                if own.is_halo {
                    cliques.push(var);
                } else {
                    self.queue.remove(var);
                    self.reached.push(var);
                }
            }
        };
        let (old, direct) = self.lists[start..][..length as usize].split_at(elements as usize);
        for &element in old {
            let old = std::mem::take(&mut self.elements[element as usize]);
            for place in old.start..old.start + old.length as usize {
                reach(self.cliques[place], &mut self.cliques);
            }
        }
        direct.iter().for_each(|&var| reach(var, &mut self.cliques));
        new.halo = (self.cliques.len() - new.start) as u32;
        new
    }

    fn measure_overlaps(&mut self) {
        for &var in &self.reached {
            let own = self.vars[var as usize];
            for &element in &self.lists[own.start..][..own.elements as usize] {
                let old = &mut self.elements[element as usize];
                if old.size == 0 {
                    continue;
                }
                if std::mem::replace(&mut old.mark, self.mark) != self.mark {
                    let halo = self.cliques[old.start..][..old.halo as usize].iter();
                    let shared = halo.filter(|&&var| self.vars[var as usize].mark == self.mark);
                    old.outside = old.size - shared.count() as u32;
                }
                old.outside -= own.weight;
            }
        }
    }

    /// Takes what the pivot's element covers out of a variable's list, and puts that element in.
    /// The degree is left without the element. False if nothing else remains.
    fn prune(&mut self, var: u32, pivot: u32) -> bool {
        let own = self.vars[var as usize];
        let list = &mut self.lists[own.start..][..own.length as usize];
        let (mut kept, mut degree, mut hash) = (0, 0u32, 0u32);
        let mut elements = 0;
        for k in 0..list.len() {
            let (other, is_element) = (list[k], k < own.elements as usize);
            let outside = if is_element {
                let old = &mut self.elements[other as usize];
                if old.size == 0 || old.outside == 0 {
                    *old = Element::default();
                }
                old.outside
            } else {
                let other = &self.vars[other as usize];
                if other.mark == self.mark { 0 } else { other.weight }
            };
            if outside > 0 {
                (list[kept], kept, elements) =
                    (other, kept + 1, elements + usize::from(is_element));
                (degree, hash) = (degree.saturating_add(outside), hash.wrapping_add(other));
            }
        }
        if kept == 0 {
            return false;
        }
        // There is room, since the pivot or one of its elements has left the list.
        (list[kept], list[elements]) = (list[elements], pivot);
        let (elements, length) = (elements as u32 + 1, kept as u32 + 1);
        self.vars[var as usize] =
            Variable { elements, length, degree: degree.min(own.degree), ..own };
        self.hashes.push((hash, var));
        true
    }

    /// Variables with equal lists become one.
    fn merge_twins(&mut self) {
        self.hashes.sort_unstable();
        for alike in self.hashes.chunk_by(|a, b| a.0 == b.0).filter(|alike| alike.len() > 1) {
            for (k, &(_, var)) in alike.iter().enumerate() {
                let own = self.vars[var as usize];
                if own.weight == 0 {
                    continue;
                }
                let list = |of: Variable| &self.lists[of.start..][..of.length as usize];
                list(own).iter().for_each(|&entry| self.seen[entry as usize] = var);
                for &(_, twin) in &alike[k + 1..] {
                    let other = self.vars[twin as usize];
                    if other.weight > 0
                        && other.length == own.length
                        && list(other).iter().all(|&entry| self.seen[entry as usize] == var)
                    {
                        self.vars[var as usize].weight += other.weight;
                        self.vars[twin as usize].weight = 0;
                        self.next.swap(var as usize, twin as usize);
                    }
                }
                list(own).iter().for_each(|&entry| self.seen[entry as usize] = NONE);
            }
        }
    }
}

/// Variables by their scores. Of equals, the latest comes first.
struct Buckets {
    /// Doubly linked: the variables, and then each score's head.
    links: Vec<(u32, u32)>,
    heads: usize,
    least: usize,
}

impl Buckets {
    fn new(vars: usize, scores: usize) -> Self {
        let links = (0..(vars + scores + 1) as u32).map(|own| (own, own)).collect();
        Self { links, heads: vars, least: vars }
    }

    fn insert(&mut self, var: u32, score: u32) {
        let head = self.heads + score as usize;
        let first = std::mem::replace(&mut self.links[head].1, var);
        (self.links[var as usize], self.links[first as usize].0) = ((head as u32, first), var);
        self.least = self.least.min(head);
    }

    fn remove(&mut self, var: u32) {
        let (before, after) = self.links[var as usize];
        (self.links[before as usize].1, self.links[after as usize].0) = (after, before);
    }

    fn pop(&mut self) -> Option<u32> {
        self.least = (self.least..self.links.len()).find(|&k| self.links[k].1 != k as u32)?;
        let var = self.links[self.least].1;
        self.remove(var);
        Some(var)
    }
}
