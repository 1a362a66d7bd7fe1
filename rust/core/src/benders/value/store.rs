//! The cuts that nodes have given, shared between threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use parking_lot::{RwLock, RwLockReadGuard};

use super::cut::{AggregateCut, Cut, Edge};
use super::cut_duals::CutDuals;
use crate::linalg::dense;

/// The cuts that one node has given.
#[derive(Default)]
pub struct Store {
    /// The optimality cuts end to end, each as its constant and its slope.
    numbers: Vec<f64>,
    /// When each was last the highest. Relaxed, since the stamps only guide which cut is dropped.
    used: Vec<AtomicU32>,
    clock: u32,
    /// For a warm start on other data, if the run keeps that: the state at which each was found,
    /// end to end and NaN if it is not known, and each one's duals.
    states: Vec<f64>,
    duals: Vec<Option<Arc<CutDuals>>>,
    pub feasibility: Vec<Cut>,
    /// The most optimality cuts.
    pub capacity: usize,
}

impl Store {
    pub fn count(&self) -> usize {
        self.used.len()
    }

    /// The highest cut at a state: its value, and its constant followed by its slope.
    #[inline]
    pub fn highest(&self, state: &[f64]) -> Option<(f64, &[f64])> {
        let (value, place) = self.highest_place(state)?;
        Some((value, &self.numbers[place * (state.len() + 1)..][..=state.len()]))
    }

    #[inline]
    fn highest_place(&self, state: &[f64]) -> Option<(f64, usize)> {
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
        let width = self.numbers.len() / self.count();
        &self.numbers[place * width..][..width]
    }

    pub fn state(&self, place: usize) -> &[f64] {
        let width = self.states.len() / self.count();
        &self.states[place * width..][..width]
    }

    pub fn duals(&self, place: usize) -> Option<&Arc<CutDuals>> {
        self.duals.get(place)?.as_ref()
    }

    /// Once there are `capacity` cuts, the one that has been idle longest gives way. The `state` is
    /// given for all cuts or for none, and only with it are the duals kept.
    fn insert(&mut self, cut: &Cut, state: Option<&[f64]>) {
        let numbers = [cut.constant].into_iter().chain(cut.slope.iter().copied());
        self.clock += 1;
        if self.count() >= self.capacity
            && let Some(k) = (0..self.count()).min_by_key(|&k| self.used[k].load(Relaxed))
        {
            let place = &mut self.numbers[k * (cut.slope.len() + 1)..];
            place.iter_mut().zip(numbers).for_each(|(to, from)| *to = from);
            self.used[k].store(self.clock, Relaxed);
            if let Some(state) = state {
                self.states[k * state.len()..][..state.len()].copy_from_slice(state);
                self.duals[k].clone_from(&cut.duals);
            }
        } else {
            self.numbers.extend(numbers);
            self.used.push(AtomicU32::new(self.clock));
            if let Some(state) = state {
                self.states.extend(state);
                self.duals.push(cut.duals.clone());
            }
        }
    }

    /// The places of the optimality cuts, those most recently used first.
    pub fn by_use(&self) -> impl Iterator<Item = usize> {
        let mut order: Vec<usize> = (0..self.count()).rev().collect();
        order.sort_by_cached_key(|&k| u32::MAX - self.used[k].load(Relaxed));
        order.into_iter()
    }
}

/// Those of some nodes, such as all of one stage.
#[derive(Default)]
pub struct Stores {
    stores: Vec<RwLock<Store>>,
    /// Whether each cut is kept with its state and its duals, for a start on other data.
    keeps_origins: bool,
    /// Whether an aggregate remembers the slopes that it is the sum of, for the problem's duals.
    pub keeps_slopes: bool,
    /// Relaxed: it only counts.
    added: AtomicU64,
    /// Relaxed: a parent joins its children before it looks.
    has_feasibility_cuts: AtomicBool,
}

impl Stores {
    /// With a capacity for each node.
    pub fn new(capacities: impl Iterator<Item = usize>, keeps_origins: bool) -> Self {
        let store = |capacity| RwLock::new(Store { capacity, ..Store::default() });
        Self { stores: capacities.map(store).collect(), keeps_origins, ..Self::default() }
    }

    pub fn of(&self, node: usize) -> RwLockReadGuard<'_, Store> {
        self.stores[node].read()
    }

    /// How many cuts [`add`](Self::add) has kept.
    pub fn added(&self) -> u64 {
        self.added.load(Relaxed)
    }

    /// Keeps a cut if it is new. An optimality cut must gain more than `slack` at its state.
    pub fn add(&self, node: usize, cut: &Cut, is_feasibility: bool, state: &[f64], slack: f64) {
        let (mut store, value) = (self.stores[node].write(), cut.at(state));
        let is_new = match is_feasibility {
            true => !store.feasibility.iter().any(|known| known.covers(cut)),
            false => store
                .highest(state)
                .is_none_or(|(known, _)| value - known > slack + 1e-13 * value.abs()),
        };
        if is_new {
            self.insert(&mut store, cut, is_feasibility, state);
            self.added.fetch_add(1, Relaxed);
        }
    }

    /// Takes a cut of an earlier run.
    pub fn adopt(&self, node: usize, cut: &Cut, is_feasibility: bool) {
        let unknown = vec![f64::NAN; cut.slope.len()];
        self.insert(&mut self.stores[node].write(), cut, is_feasibility, &unknown);
    }

    fn insert(&self, store: &mut Store, cut: &Cut, is_feasibility: bool, state: &[f64]) {
        if is_feasibility {
            store.feasibility.push(cut.clone());
            self.has_feasibility_cuts.store(true, Relaxed);
        } else {
            store.insert(cut, self.keeps_origins.then_some(state));
        }
    }

    /// Of each of these nodes, the feasibility cut that a state violates most, with its depth.
    pub fn violated(&self, edges: &[Edge], state: &[f64]) -> Vec<(f64, Cut)> {
        let deepest = |edge: &Edge| {
            let store = self.of(edge.child);
            let cuts =
                store.feasibility.iter().filter_map(|cut| Some((cut.violation(state)?, cut)));
            cuts.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(depth, cut)| (depth, cut.clone()))
        };
        edges
            .iter()
            .take_while(|_| self.has_feasibility_cuts.load(Relaxed))
            .filter_map(deepest)
            .collect()
    }

    /// Of these nodes' highest cuts at a state. None if one has none.
    pub fn aggregate(&self, edges: &[Edge], state: &[f64]) -> Option<AggregateCut> {
        let (mut sum, mut slopes) = (Cut::new(0.0, vec![0.0; state.len()]), Vec::new());
        let mut parts = Some(Vec::new());
        for (place, edge) in edges.iter().enumerate().filter(|(_, edge)| edge.probability > 0.0) {
            let store = self.of(edge.child);
            let (_, best) = store.highest_place(state)?;
            match (&mut parts, store.duals(best)) {
                (Some(parts), Some(duals)) => parts.push((edge.probability, duals.clone())),
                _ => parts = None,
            }
            let cut = store.cut(best);
            sum.constant += edge.probability * cut[0];
            dense::add(&mut sum.slope, edge.probability, &cut[1..]);
            if self.keeps_slopes {
                slopes.resize(place * state.len(), 0.0);
                slopes.extend(&cut[1..]);
            }
        }
        Some(AggregateCut { sum, slopes, parts })
    }
}
