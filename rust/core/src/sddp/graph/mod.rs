//! The nodes and what follows each. Nodes with the same edges have one *future*, and share its cuts.

mod layers;
mod range;

pub(super) use self::range::Range;

use std::collections::BTreeMap;

use rand::Rng;
use rand_pcg::Pcg64Mcg;

use super::measure::Measure;
use super::stage::Stage;
use crate::Result;
use crate::error::require;

#[derive(Clone, Copy)]
pub struct Edge {
    pub child: usize,
    pub probability: f64,
}

/// The future before the first stage.
pub(super) const ROOT: usize = 0;

pub(super) struct Future {
    /// In the order of the children. Their probabilities sum to 1, unless there are none.
    pub edges: Vec<Edge>,
    pub discount: f64,
    /// The futures, with this one first, that need no other children for a cut.
    pub served: Vec<usize>,
}

pub struct Graph {
    pub(super) stages: Vec<Stage>,
    /// By node.
    pub(super) future_of: Vec<usize>,
    pub(super) futures: Vec<Future>,
    layers: Vec<Future>,
    layer_of: Vec<Option<usize>>,
    pub(super) initial: Vec<f64>,
    pub(super) measure: Measure,
    /// The futures, each after those of its children as far as cycles allow.
    pub(super) backwards: Vec<usize>,
    pub(super) is_cyclic: bool,
    /// By future: the states that lead to it.
    pub(super) leaving: Vec<Range>,
    /// By node, if any has integers: the states that other nodes may pass to it.
    pub(super) arriving: Vec<Range>,
}

impl Graph {
    /// What a future's edges lack of 1 is its discount. The first is the root's alone.
    pub fn new(
        stages: Vec<Stage>,
        future_of: Vec<usize>,
        edges: Vec<Vec<Edge>>,
        initial: Vec<f64>,
        measure: Measure,
    ) -> Result<Self> {
        let is_sound = |own: &Vec<Edge>| {
            own.is_sorted_by(|a, b| a.child < b.child)
                && own.iter().all(|edge| edge.child < stages.len() && edge.probability > 0.0)
        };
        require!(
            future_of.len() == stages.len()
                && edges.first().is_some_and(|first| !first.is_empty())
                && future_of.iter().all(|future| (1..edges.len()).contains(future))
                && edges.iter().all(is_sound)
                && stages.iter().all(|stage| stage.states() == initial.len()),
            "the arrays of a policy graph do not fit together"
        );
        let children = |own: &[Edge]| own.iter().map(|edge| edge.child).collect::<Vec<_>>();
        let mut alike = BTreeMap::<_, Vec<_>>::new();
        (1..edges.len()).for_each(|k| alike.entry(children(&edges[k])).or_default().push(k));
        let future = |(index, own): (usize, &Vec<Edge>)| {
            let (discount, all) = (own.iter().map(|edge| edge.probability).sum(), children(own));
            let mut served = vec![index];
            for &first in &all {
                for (theirs, futures) in alike.range(vec![first]..vec![first + 1]) {
                    if theirs.iter().all(|child| all.binary_search(child).is_ok()) {
                        served.extend(futures.iter().filter(|&&other| other != index));
                    }
                }
            }
            let share = |edge: &Edge| Edge { probability: edge.probability / discount, ..*edge };
            Future { edges: own.iter().map(share).collect(), discount, served }
        };
        let futures: Vec<_> = edges.iter().enumerate().map(future).collect();
        let (backwards, is_cyclic) = post_order(&futures, &future_of);
        let (layers, layer_of) = layers::layers(&futures, stages.len());
        let (leaving, arriving) = (Vec::new(), Vec::new());
        let mut own = Self {
            stages,
            future_of,
            futures,
            layers,
            layer_of,
            initial,
            measure,
            backwards,
            is_cyclic,
            leaving,
            arriving,
        };
        own.leaving = own.ranges();
        if own.stages.iter().any(|stage| !stage.integer.is_empty()) {
            own.arriving = own.arriving_from(1);
        }
        for (stage, range) in own.stages.iter_mut().zip(&own.arriving) {
            let whole = stage.incoming().zip(&range.is_whole).filter(|own| *own.1).map(|own| own.0);
            stage.passed_whole = whole.filter(|column| !stage.integer.contains(column)).collect();
        }
        Ok(own)
    }

    /// The future or the layer whose children are solved for a future's cut. Cuts for integers cost
    /// too much to be made where they may not be needed.
    pub(super) fn solved_for(&self, future: usize) -> &Future {
        let layer = self.layer_of[future].filter(|_| !self.has_integers());
        layer.map_or(&self.futures[future], |layer| &self.layers[layer])
    }

    pub(super) fn has_integers(&self) -> bool {
        !self.arriving.is_empty()
    }

    /// By node: the states that come from the futures from this one on.
    pub(super) fn arriving_from(&self, first: usize) -> Vec<Range> {
        let mut ranges = vec![Range::empty(self.states()); self.stages.len()];
        for (future, range) in self.futures.iter().zip(&self.leaving).skip(first) {
            future.edges.iter().for_each(|edge| ranges[edge.child].widen(range));
        }
        ranges
    }

    pub fn states(&self) -> usize {
        self.initial.len()
    }

    pub(super) fn is_state(&self, numbers: &[f64]) -> bool {
        numbers.len() == self.states() && numbers.iter().all(|x| x.is_finite())
    }

    /// Of one for each node.
    pub(super) fn check_states(&self, states: &[Vec<f64>]) -> Result<()> {
        require!(
            states.len() == self.stages.len() && states.iter().all(|own| self.is_state(own)),
            "the policy's states do not fit its graph"
        );
        Ok(())
    }

    pub(super) fn is_last(&self, node: usize) -> bool {
        self.futures[self.future_of[node]].edges.is_empty()
    }

    /// A bound that varies has here only the part that does not.
    fn ranges(&self) -> Vec<Range> {
        let mut ranges = vec![Range::empty(self.states()); self.futures.len()];
        ranges[ROOT].sides = [self.initial.clone(), self.initial.clone()];
        for (stage, &future) in self.stages.iter().zip(&self.future_of) {
            let sides = [&stage.lp.lower, &stage.lp.upper].map(|own| own[..self.states()].to_vec());
            let is_whole = (0..self.states()).map(|k| stage.integer.contains(&k)).collect();
            ranges[future].widen(&Range { sides, is_whole });
        }
        ranges
    }

    /// For each outcome of each of a future's children, its probability after the one `served`.
    pub(super) fn chances(&self, solved: &Future, served: usize, level: usize) -> Vec<f64> {
        let (mut theirs, mut chances) = (self.futures[served].edges.iter().peekable(), Vec::new());
        for edge in &solved.edges {
            let chance =
                theirs.next_if(|own| own.child == edge.child).map_or(0.0, |e| e.probability);
            let own = &self.stages[edge.child].at_level(level).probabilities;
            chances.extend(own.iter().map(|p| chance * p));
        }
        chances
    }

    /// Of numbers for all the outcomes of those children, the ones that the future `served` has.
    pub(super) fn part_of(&self, solved: &Future, served: usize, mut numbers: &[f64]) -> Vec<f64> {
        let (mut theirs, mut part) = (self.futures[served].edges.iter().peekable(), Vec::new());
        for edge in &solved.edges {
            let own;
            (own, numbers) = numbers.split_at(self.stages[edge.child].outcomes().len());
            if theirs.next_if(|own| own.child == edge.child).is_some() {
                part.extend(own);
            }
        }
        part
    }

    /// A child and its outcome.
    pub(super) fn draw(&self, future: usize, rng: &mut Pcg64Mcg) -> (usize, usize) {
        let edges = &self.futures[future].edges;
        let child = edges[pick(edges.iter().map(|edge| edge.probability), rng)].child;
        (child, pick(self.stages[child].outcomes().probabilities.iter().copied(), rng))
    }

    /// A path's mean number of steps, and of the outcomes that could have come at them. In a cycle
    /// they are discounted, and only rough.
    pub(super) fn path_size(&self) -> (f64, f64) {
        let choices = |own: &Future| {
            own.edges
                .iter()
                .map(|edge| self.stages[edge.child].outcomes().len() as f64)
                .sum::<f64>()
        };
        if self.is_cyclic {
            let inner = &self.futures[1..];
            let leak: f64 = inner.iter().map(|own| 1.0 - own.discount).sum();
            return (
                inner.len() as f64 / leak,
                inner.iter().map(choices).sum::<f64>().max(1.0) / leak,
            );
        }
        let mut sizes = vec![(0.0, 0.0); self.futures.len()];
        for &future in &self.backwards {
            let own = &self.futures[future];
            sizes[future] = own.edges.iter().fold((0.0, choices(own)), |(steps, solves), edge| {
                let (p, rest) = (edge.probability, sizes[self.future_of[edge.child]]);
                (steps + p * (1.0 + rest.0), solves + p * rest.1)
            });
        }
        sizes[ROOT]
    }

    /// The sum over the whole tree's nodes of what each `weighs`.
    pub(super) fn tree_size(&self, weighs: impl Fn(&Stage) -> f64) -> f64 {
        let mut sizes = vec![f64::INFINITY; self.futures.len()];
        for &future in &self.backwards {
            let below = |&Edge { child, .. }: &Edge| {
                let stage = &self.stages[child];
                stage.outcomes().len() as f64 * (weighs(stage) + sizes[self.future_of[child]])
            };
            sizes[future] = self.futures[future].edges.iter().map(below).sum();
        }
        sizes[ROOT]
    }
}

/// Of a depth-first search, and whether it met a cycle.
fn post_order(futures: &[Future], future_of: &[usize]) -> (Vec<usize>, bool) {
    let (mut is_seen, mut is_done) = (vec![false; futures.len()], vec![false; futures.len()]);
    let (mut path, mut order, mut is_cyclic) = (vec![(ROOT, 0)], Vec::new(), false);
    while let Some((future, edge)) = path.pop() {
        is_seen[future] = true;
        if let Some(&Edge { child, .. }) = futures[future].edges.get(edge) {
            let next = future_of[child];
            path.push((future, edge + 1));
            is_cyclic |= is_seen[next] && !is_done[next];
            path.extend((!is_seen[next]).then_some((next, 0)));
        } else {
            is_done[future] = true;
            order.push(future);
        }
    }
    (order, is_cyclic)
}

/// A place, drawn by weights that sum to 1.
pub(super) fn pick(weights: impl Iterator<Item = f64>, rng: &mut Pcg64Mcg) -> usize {
    let (mut left, mut place) = (rng.random::<f64>(), 0);
    for (k, weight) in weights.enumerate().filter(|(_, weight)| *weight > 0.0) {
        (left, place) = (left - weight, k);
        if left < 0.0 {
            break;
        }
    }
    place
}
