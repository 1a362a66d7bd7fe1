//! Cuts, and the store of those that one node has given.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::recipe::{Parts, Recipe};
use crate::linalg::dense;

/// An affine function of a state. An optimality cut is nowhere above a node's value, and a
/// feasibility cut is at most 0 wherever the node is feasible.
#[derive(Clone, Debug, Default)]
pub(super) struct Cut {
    pub constant: f64,
    pub slope: Vec<f64>,
    pub recipe: Option<Arc<Recipe>>,
}

/// The cuts of a group of nodes, weighted by their probabilities and summed.
pub(super) struct GroupCut {
    pub sum: Cut,
    /// The nodes' own slopes, end to end. Empty unless duals are wanted.
    pub slopes: Vec<f64>,
    /// Their probabilities and recipes, if each has one.
    pub parts: Option<Parts>,
}

/// The values that one number of a state can take.
#[derive(Clone, Copy)]
pub(super) struct Range {
    pub lower: f64,
    pub upper: f64,
    pub is_whole: bool,
}

impl Cut {
    pub fn new(constant: f64, slope: Vec<f64>) -> Self {
        Self { constant, slope, recipe: None }
    }

    /// The one with this value at this state, lowered by the error of rounding.
    pub fn through(value: f64, slope: Vec<f64>, state: &[f64]) -> Self {
        let size = value.abs() + dense::sum(&slope, state, |a, b| (a * b).abs());
        Self::new(value - dense::dot(&slope, state) - 2.0 * f64::EPSILON * size, slope)
    }

    pub fn at(&self, state: &[f64]) -> f64 {
        self.constant + dense::dot(&self.slope, state)
    }

    /// Of a cut on binary states: the one that is higher by `gain` at this state, and no higher at
    /// any other. It is the cut of Laporte and Louveaux (1993), on top of this one.
    pub fn lifted(&self, state: &[f64], gain: f64) -> Self {
        let slope = self.slope.iter().zip(state).map(|(a, x)| a + gain * (2.0 * x - 1.0));
        Self::through(self.at(state) + gain, slope.collect(), state)
    }

    /// Its least and its greatest value over a box.
    pub fn range(&self, domain: &[Range]) -> (f64, f64) {
        let terms = self.slope.iter().zip(domain).filter(|(a, _)| **a != 0.0);
        terms.fold((self.constant, self.constant), |(least, most), (a, range)| {
            let (one, other) = (a * range.lower, a * range.upper);
            (least + one.min(other), most + one.max(other))
        })
    }

    /// Coefficient tightening. Where one step of an integer takes it from its greatest value to
    /// below a `floor` that holds anyway, the step need only reach that floor.
    pub fn tighten(&mut self, domain: &[Range], floor: f64) {
        let step = self.range(domain).1 - floor;
        for (a, range) in self.slope.iter_mut().zip(domain) {
            if range.is_whole && step > 0.0 && a.abs() > 1.001 * step {
                let (new, top) =
                    (step.copysign(*a), if *a > 0.0 { range.upper } else { range.lower });
                self.constant += (*a - new) * top - 4.0 * f64::EPSILON * (*a * top).abs();
                *a = new;
            }
        }
    }

    /// Whether it is parallel to the other and nowhere below it, so that the other adds nothing.
    pub fn covers(&self, other: &Self) -> bool {
        self.constant >= other.constant && self.slope == other.slope
    }

    /// Of a feasibility cut: its value, if that is more than rounding explains.
    pub fn violation(&self, state: &[f64]) -> Option<f64> {
        let size = self.constant.abs() + dense::sum(&self.slope, state, |a, b| (a * b).abs());
        Some(self.at(state)).filter(|&value| value > 1e-13 * size)
    }
}

/// What is known of one node's value as a function of the state that it receives.
#[derive(Default)]
pub(super) struct Store {
    /// The optimality cuts end to end, each as its constant and its slope.
    numbers: Vec<f64>,
    /// When each was last the highest. Relaxed, since the stamps only guide which cut is dropped.
    used: Vec<AtomicU32>,
    clock: u32,
    /// For a warm start on other data, if the run keeps that: the state at which each was found,
    /// end to end and NaN if it is not known, and each one's recipe.
    states: Vec<f64>,
    recipes: Vec<Option<Arc<Recipe>>>,
    pub feasibility: Vec<Cut>,
}

impl Store {
    pub fn len(&self) -> usize {
        self.used.len()
    }

    /// The highest cut at a state: its value, and its constant followed by its slope.
    #[inline]
    pub fn highest(&self, state: &[f64]) -> Option<(f64, &[f64])> {
        let (value, place) = self.highest_place(state)?;
        Some((value, &self.numbers[place * (state.len() + 1)..][..=state.len()]))
    }

    #[inline]
    pub fn highest_place(&self, state: &[f64]) -> Option<(f64, usize)> {
        let (width, mut best, mut highest) = (state.len() + 1, 0, f64::NEG_INFINITY);
        for (k, cut) in self.numbers.chunks_exact(width).enumerate() {
            let value = cut[0] + dense::dot(&cut[1..], state);
            if value > highest {
                (best, highest) = (k, value);
            }
        }
        self.used.get(best)?.store(self.clock, Relaxed);
        Some((highest, best))
    }

    /// Its constant followed by its slope.
    pub fn cut(&self, place: usize) -> &[f64] {
        let width = self.numbers.len() / self.len();
        &self.numbers[place * width..][..width]
    }

    pub fn state(&self, place: usize) -> &[f64] {
        let width = self.states.len() / self.len();
        &self.states[place * width..][..width]
    }

    pub fn recipe(&self, place: usize) -> Option<&Arc<Recipe>> {
        self.recipes.get(place)?.as_ref()
    }

    /// Once there are `capacity` cuts, the one that has been idle longest gives way. The `state` is
    /// given for all cuts or for none, and only with it is the recipe kept.
    pub fn insert(&mut self, cut: &Cut, state: Option<&[f64]>, capacity: usize) {
        let numbers = [cut.constant].into_iter().chain(cut.slope.iter().copied());
        self.clock += 1;
        if self.len() >= capacity
            && let Some(k) = (0..self.len()).min_by_key(|&k| self.used[k].load(Relaxed))
        {
            let place = &mut self.numbers[k * (cut.slope.len() + 1)..];
            place.iter_mut().zip(numbers).for_each(|(to, from)| *to = from);
            self.used[k].store(self.clock, Relaxed);
            if let Some(state) = state {
                self.states[k * state.len()..][..state.len()].copy_from_slice(state);
                self.recipes[k].clone_from(&cut.recipe);
            }
        } else {
            self.numbers.extend(numbers);
            self.used.push(AtomicU32::new(self.clock));
            if let Some(state) = state {
                self.states.extend(state);
                self.recipes.push(cut.recipe.clone());
            }
        }
    }

    /// The places of the optimality cuts, those most recently used first.
    pub fn by_use(&self) -> impl Iterator<Item = usize> {
        let mut order: Vec<usize> = (0..self.len()).rev().collect();
        order.sort_by_cached_key(|&k| u32::MAX - self.used[k].load(Relaxed));
        order.into_iter()
    }
}
