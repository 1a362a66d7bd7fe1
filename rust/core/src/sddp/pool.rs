//! The cuts that all threads share, under Level 1 selection (de Matos, Philpott and Finardi, 2015):
//! a cut stays while it is the highest at some trial state, or is among the latest.

use std::sync::Arc;

use parking_lot::Mutex;

use super::cuts::{Cause, Cut, Cuts};
use super::graph::Graph;
use super::parameters::{CUT_GAIN, LIKE_SLOPES, MIN_TRIALS, RECENT_CUTS, TIE};
use super::table::Table;
use crate::Result;
use crate::error::require;
use crate::linalg::dense;

struct Pool {
    /// A reader keeps its copy while a writer makes a new one.
    cuts: Arc<Cuts>,
    /// By optimality cut: the trial states at which it is the highest.
    counts: Vec<usize>,
    /// The trial states, oldest first. Each has its highest cut's place and value.
    trials: Table,
    owners: Vec<u32>,
    heights: Vec<f64>,
    /// By feasibility cut, unless it is from an earlier run or another process.
    causes: Vec<Option<Cause>>,
    next_id: usize,
    values: Vec<f64>,
}

impl Pool {
    fn add_optimality(&mut self, cut: &Cut, most: usize) -> bool {
        let (value, known) = (cut.at(&cut.state), self.cuts.optimality.best(&cut.state));
        let size = cut.constant.abs() + dense::sum(&cut.slope, &cut.state, |a, b| (a * b).abs());
        let gains = value > known + CUT_GAIN * size;
        if !gains && !self.is_another_facet(cut, value, TIE * size) {
            return false;
        }
        let (new, mut is_known) = (self.counts.len(), false);
        Arc::make_mut(&mut self.cuts).optimality.push(cut, self.next_id);
        self.counts.push(0);
        self.trials.evaluate(&cut.slope, &mut self.values);
        for (trial, (own, height)) in self.values.iter().zip(&mut self.heights).enumerate() {
            if own + cut.constant > *height {
                *height = own + cut.constant;
                self.counts[self.owners[trial] as usize] -= 1;
                (self.counts[new], self.owners[trial]) = (self.counts[new] + 1, new as u32);
                is_known |= self.trials.numbers(trial).skip(1).eq(cut.state.iter().copied());
            }
        }
        if !is_known {
            self.add_trial(&cut.state, new, value);
        }
        if self.trials.len() > most {
            self.forget_oldest(self.trials.len() - most * 3 / 4);
        }
        self.drop_unused(RECENT_CUTS.min(most / 4));
        self.next_id += 1;
        gains
    }

    /// Whether the cut ties with the highest at its state, and has a slope that none of those has.
    /// It is then the other side of a kink, which matters to whoever asks for the slopes.
    fn is_another_facet(&mut self, cut: &Cut, value: f64, margin: f64) -> bool {
        let table = &self.cuts.optimality.table;
        table.evaluate(&cut.state, &mut self.values);
        let is_alike = |k: usize| {
            let mut pairs = table.numbers(k).skip(1).zip(&cut.slope);
            pairs.all(|(a, b)| (a - b).abs() <= LIKE_SLOPES * (1.0 + b.abs()))
        };
        let mut tied = self.values.iter().enumerate().filter(|(_, own)| **own >= value - margin);
        tied.all(|(k, own)| *own <= value + margin && !is_alike(k))
    }

    fn add_trial(&mut self, state: &[f64], owner: usize, height: f64) {
        self.trials.push(0.0, state);
        self.owners.push(owner as u32);
        self.heights.push(height);
        self.counts[owner] += 1;
    }

    fn state(&self, trial: usize) -> Vec<f64> {
        self.trials.numbers(trial).skip(1).collect()
    }

    fn forget_oldest(&mut self, count: usize) {
        let mut kept = Table::new(self.state(0).len());
        (count..self.trials.len()).for_each(|trial| kept.push(0.0, &self.state(trial)));
        self.trials = kept;
        self.heights.drain(..count);
        self.owners.drain(..count).for_each(|owner| self.counts[owner as usize] -= 1);
    }

    /// The first stays. It is any floor, which keeps every program bounded.
    fn drop_unused(&mut self, recent: usize) {
        for place in (1..self.counts.len()).rev() {
            if self.counts[place] == 0 && self.cuts.optimality.ids[place] + recent < self.next_id {
                Arc::make_mut(&mut self.cuts).optimality.swap_remove(place);
                self.counts.swap_remove(place);
                let (moved, place) = (self.counts.len() as u32, place as u32);
                self.owners
                    .iter_mut()
                    .for_each(|own| *own = if *own == moved { place } else { *own });
            }
        }
    }

    /// It replaces any parallel cut, and beyond `most` an old one.
    fn add_feasibility(&mut self, cut: &Cut, cause: Option<Cause>, most: usize) -> bool {
        let known = &self.cuts.feasibility;
        let is_parallel = |&k: &usize| known.table.numbers(k).skip(1).eq(cut.slope.iter().copied());
        let parallel = (0..known.ids.len()).find(is_parallel);
        if parallel.is_some_and(|k| known.table.numbers(k).next() >= Some(cut.constant)) {
            return false;
        }
        let oldest = || (0..known.ids.len()).min_by_key(|&k| known.ids[k]);
        let replaced = parallel.or_else(|| oldest().filter(|_| known.ids.len() >= most));
        let list = &mut Arc::make_mut(&mut self.cuts).feasibility;
        if let Some(k) = replaced {
            list.swap_remove(k);
            self.causes.swap_remove(k);
        }
        list.push(cut, self.next_id);
        self.causes.push(cause);
        self.next_id += 1;
        true
    }
}

/// One pool for each future.
pub struct Pools {
    pools: Vec<Mutex<Pool>>,
    states: usize,
    /// The most trial states in a pool, and so the most cuts of each kind.
    most: usize,
    /// On a cluster, the cuts that this process has made and not yet sent, with their futures.
    pub(super) unsent: Option<Mutex<Vec<(usize, Cut)>>>,
}

impl Pools {
    /// They take about so many `bytes` at most.
    pub fn new(graph: &Graph, bytes: f64) -> Self {
        let states = graph.states();
        let pool = || Pool {
            cuts: Arc::new(Cuts::new(states)),
            counts: Vec::new(),
            trials: Table::new(states),
            owners: Vec::new(),
            heights: Vec::new(),
            causes: Vec::new(),
            next_id: 0,
            values: Vec::new(),
        };
        let each = (graph.futures.len() * (16 * states + 52)) as f64;
        let most = ((bytes / each) as usize).max(MIN_TRIALS * (states + 1));
        let pools = graph.futures.iter().map(|_| Mutex::new(pool())).collect();
        Self { pools, states, most, unsent: None }
    }

    pub(super) fn cuts(&self, future: usize) -> Arc<Cuts> {
        self.pools[future].lock().cuts.clone()
    }

    /// Whether the cut gains at its state, and the work that it took.
    pub(super) fn add(&self, future: usize, cut: &Cut, cause: Cause) -> Result<(bool, usize)> {
        require!(
            self.fits(cut),
            "a cut overflows; look in the model for numbers of very different sizes"
        );
        let (is_new, work) = self.insert(future, cut, Some(cause));
        if is_new && let Some(unsent) = &self.unsent {
            unsent.lock().push((future, cut.clone()));
        }
        Ok((is_new, work))
    }

    /// Of a cut that another process has made: whether it gains at its state.
    pub(super) fn receive(&self, future: usize, cut: &Cut) -> Result<bool> {
        require!(future < self.pools.len() && self.fits(cut), "the cuts do not fit");
        Ok(self.insert(future, cut, None).0)
    }

    fn fits(&self, cut: &Cut) -> bool {
        (cut.slope.len(), cut.state.len()) == (self.states, self.states)
            && cut.slope.iter().chain(&cut.state).chain([&cut.constant]).all(|x| x.is_finite())
    }

    fn insert(&self, future: usize, cut: &Cut, cause: Option<Cause>) -> (bool, usize) {
        let pool = &mut *self.pools[future].lock();
        let is_new = match cut.is_feasibility {
            true => pool.add_feasibility(cut, cause, self.most),
            false => pool.add_optimality(cut, self.most),
        };
        (is_new, 200 + pool.trials.len() * (self.states + 4) / 4)
    }

    /// Takes cuts that are known to hold, such as those that [`export`](Self::export) gave.
    pub fn offer(&self, future: usize, cuts: &[Cut]) -> Result<()> {
        let fits = |cut| self.fits(cut);
        require!(future < self.pools.len() && cuts.iter().all(fits), "the cuts do not fit");
        let pool = &mut *self.pools[future].lock();
        for cut in cuts {
            let own = Arc::make_mut(&mut pool.cuts);
            if cut.is_feasibility {
                own.feasibility.push(cut, pool.next_id);
                pool.causes.push(None);
            } else {
                own.optimality.push(cut, pool.next_id);
                pool.counts.push(0);
                pool.add_trial(&cut.state, pool.counts.len() - 1, cut.at(&cut.state));
            }
            pool.next_id += 1;
        }
        Ok(())
    }

    /// Each optimality cut has the latest state at which it is the highest.
    pub fn export(&self, future: usize) -> Vec<Cut> {
        let pool = self.pools[future].lock();
        let mut latest = vec![0; pool.counts.len()];
        pool.owners.iter().enumerate().for_each(|(trial, &owner)| latest[owner as usize] = trial);
        let cut = |table: &Table, k: usize, state: Vec<f64>, is_feasibility: bool| {
            let mut numbers = table.numbers(k);
            let constant = numbers.next().unwrap_or_default();
            Cut { constant, slope: numbers.collect(), state, is_feasibility }
        };
        let Cuts { optimality, feasibility, .. } = &*pool.cuts;
        let optimality =
            (0..).zip(latest).map(|(k, t)| cut(&optimality.table, k, pool.state(t), false));
        let feasibility = (0..pool.causes.len())
            .map(|k| cut(&feasibility.table, k, vec![0.0; self.states], true));
        optimality.chain(feasibility).collect()
    }

    /// Of the feasibility cut with this id, or else of the latest, which may have replaced it.
    pub(super) fn cause(&self, future: usize, id: usize) -> Option<Cause> {
        let pool = self.pools[future].lock();
        let ids = &pool.cuts.feasibility.ids;
        let latest = || (0..ids.len()).max_by_key(|&k| ids[k]);
        pool.causes[ids.iter().position(|&own| own == id).or_else(latest)?].clone()
    }
}
