//! How a cut's constant follows from the rows' sides, so that the cut can be moved to other data.
//!
//! Multipliers stay feasible for the dual when only the sides change. A cut's slope then stays too,
//! and its constant is linear in its node's sides and in the constants of the cuts below it.

use std::collections::HashMap;
use std::sync::Arc;

use super::cut::Cut;
use super::graph::Graph;
use super::parameters::recipes::*;
use super::subtrees::Subtrees;
use crate::{Error, Result};

pub(super) type Parts = Vec<(f64, Arc<Recipe>)>;

/// `constant = rest + Σ multiplier·side + Σ weight·(a part's constant)`.
#[derive(Debug)]
pub(super) struct Recipe {
    /// The stage and the node whose sides these are.
    place: (u32, u32),
    constant: f64,
    rest: f64,
    /// Limits with their multipliers, positive for the lower side.
    sides: Vec<(u32, f64)>,
    parts: Parts,
}

impl Recipe {
    pub fn new(
        graph: &Graph,
        (stage, node): (usize, usize),
        constant: f64,
        mut sides: Vec<(u32, f64)>,
        parts: Parts,
    ) -> Arc<Self> {
        // A multiplier on a side that does not exist is a rounding error.
        let own = &graph.stages[stage];
        sides.retain(|&(k, y)| own.program.side(own.members[node], k as usize, y).is_finite());
        let mut recipe =
            Self { place: (stage as u32, node as u32), constant, rest: 0.0, sides, parts };
        recipe.rest = constant - recipe.sum(graph).0;
        Arc::new(recipe)
    }

    /// Of a weighted mean of cuts.
    pub fn mean(parts: &Parts, total: f64) -> Arc<Self> {
        if let [(_, only)] = &parts[..] {
            return only.clone();
        }
        let parts: Parts =
            parts.iter().map(|(weight, part)| (weight / total, part.clone())).collect();
        let constant = parts.iter().map(|(weight, part)| weight * part.constant).sum();
        Arc::new(Self { place: (0, 0), constant, rest: 0.0, sides: Vec::new(), parts })
    }

    /// The constant under the graph's sides, and the size of its terms.
    fn sum(&self, graph: &Graph) -> (f64, f64) {
        let own = &graph.stages[self.place.0 as usize];
        let side = |k: u32, y| own.program.side(own.members[self.place.1 as usize], k as usize, y);
        let terms = (self.sides.iter().map(|&(k, y)| y * side(k, y)))
            .chain(self.parts.iter().map(|(weight, part)| weight * part.constant));
        terms
            .fold((self.rest, self.rest.abs()), |(sum, size), term| (sum + term, size + term.abs()))
    }
}

/// Whether a run should keep recipes. With two stages a start from the earlier decision does as well.
/// Where costs or matrices are random, those are likely to be what changes.
pub(super) fn are_worthwhile(graph: &Graph) -> bool {
    let rows = graph.stages.iter().map(|stage| stage.members.len() * stage.program.rows());
    graph.stages.len() > 2
        && graph.stages.iter().all(|stage| stage.program.shares_duals)
        && rows.sum::<usize>() <= MOST_ROWS
}

/// The most useful cuts with their recipes, or nothing if even one a node takes too many numbers.
///
/// First comes the number of recipes, and then each after its parts: its stage, node and rest, and
/// the counts and pairs of its sides and of its parts. Then each node has a count of optimality
/// cuts and of feasibility cuts, each followed by that many of a recipe's number and a slope.
pub(super) fn export(subtrees: &Subtrees) -> Vec<f64> {
    if !are_worthwhile(&subtrees.graph) {
        return Vec::new();
    }
    let mut shares = std::iter::successors(Some(1.0), |share| Some(share / 3.0)).take(4);
    shares.find_map(|share| export_share(subtrees, share)).unwrap_or_default()
}

fn export_share(subtrees: &Subtrees, share: f64) -> Option<Vec<f64>> {
    let (mut writer, mut cuts) = (Writer { numbers: vec![0.0], known: HashMap::new() }, Vec::new());
    for (index, stage) in subtrees.graph.stages.iter().enumerate().skip(1) {
        for node in 0..stage.members.len() {
            let store = subtrees.store(index, node).read();
            let most = (share * KEPT * subtrees.capacity_of(index, node) as f64).ceil() as usize;
            let optimality =
                store.by_use().filter_map(|k| Some((store.recipe(k)?, &store.cut(k)[1..])));
            let feasibility = (store.feasibility.iter().rev())
                .filter_map(|cut| Some((cut.recipe.as_ref()?, &cut.slope[..])));
            for own in [optimality.take(most).collect::<Vec<_>>(), feasibility.take(most).collect()]
            {
                cuts.push(own.len() as f64);
                for (recipe, slope) in own.into_iter().rev() {
                    cuts.push(writer.number_of(recipe));
                    cuts.extend(slope);
                }
            }
            if writer.numbers.len() + cuts.len() > EXPORTED_NUMBERS {
                return None;
            }
        }
    }
    writer.numbers[0] = writer.known.len() as f64;
    (!writer.known.is_empty()).then(|| [writer.numbers, cuts].concat())
}

struct Writer {
    numbers: Vec<f64>,
    known: HashMap<*const Recipe, f64>,
}

impl Writer {
    fn number_of(&mut self, recipe: &Arc<Recipe>) -> f64 {
        if let Some(&number) = self.known.get(&Arc::as_ptr(recipe)) {
            return number;
        }
        let Recipe { place, rest, sides, parts, .. } = &**recipe;
        let parts: Vec<[f64; 2]> =
            parts.iter().map(|(w, part)| [self.number_of(part), *w]).collect();
        self.numbers.extend([place.0.into(), place.1.into(), *rest, sides.len() as f64]);
        self.numbers.extend(sides.iter().flat_map(|&(k, y)| [k.into(), y]));
        self.numbers.push(parts.len() as f64);
        self.numbers.extend(parts.as_flattened());
        let number = self.known.len() as f64;
        self.known.insert(Arc::as_ptr(recipe), number);
        number
    }
}

/// Takes what [`export`] gave for a graph that differs from this one only in its rows' sides.
pub(super) fn import(subtrees: &Subtrees, numbers: &[f64]) -> Result<()> {
    read(subtrees, Reader(numbers))
        .ok_or_else(|| Error::Model("the stored cuts do not fit this problem".into()))
}

fn read(subtrees: &Subtrees, mut reader: Reader) -> Option<()> {
    let (graph, mut recipes) = (&subtrees.graph, Vec::<Arc<Recipe>>::new());
    for _ in 0..reader.count()? {
        let (stage, node, rest) = (reader.count()?, reader.count()?, reader.take(1)?[0]);
        let own = graph.stages.get(stage).filter(|own| node < own.members.len())?;
        let side =
            |&[k, y]: &[f64; 2]| ((k as usize) < own.program.limits()).then_some((k as u32, y));
        let sides = reader.pairs()?.iter().map(side).collect::<Option<_>>()?;
        let part = |&[k, weight]: &[f64; 2]| Some((weight, recipes.get(k as usize)?.clone()));
        let parts = reader.pairs()?.iter().map(part).collect::<Option<_>>()?;
        let mut recipe =
            Recipe { place: (stage as u32, node as u32), constant: 0.0, rest, sides, parts };
        let (sum, size) = recipe.sum(graph);
        recipe.constant = sum - ROUNDING * size;
        recipes.push(Arc::new(recipe));
    }
    for (index, stage) in graph.stages.iter().enumerate().skip(1) {
        for (node, is_refusal) in (0..stage.members.len()).flat_map(|k| [(k, false), (k, true)]) {
            for _ in 0..reader.count()? {
                let recipe = recipes.get(reader.count()?)?.clone();
                let slope = reader.take(stage.program.incoming)?.to_vec();
                // A side that has become infinite leaves nothing of the cut.
                if recipe.constant.is_finite() {
                    let cut = Cut { constant: recipe.constant, slope, recipe: Some(recipe) };
                    subtrees.adopt(index, node, cut, is_refusal);
                }
            }
        }
    }
    reader.0.is_empty().then_some(())
}

struct Reader<'a>(&'a [f64]);

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Option<&'a [f64]> {
        self.0.split_off(..count)
    }

    fn count(&mut self) -> Option<usize> {
        Some(self.take(1)?[0] as usize)
    }

    fn pairs(&mut self) -> Option<&'a [[f64; 2]]> {
        let count = self.count()?;
        Some(self.take(count.checked_mul(2)?)?.as_chunks().0)
    }
}
