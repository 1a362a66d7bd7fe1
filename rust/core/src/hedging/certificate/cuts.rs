//! The cuts that the steps have proved: `f(y) + slope·y >= bound` for every y. Any weighted mean of
//! one scenario's cuts holds too, so together they can give better multipliers than the latest.

use super::View;
use super::mixing::{Blend, Mixing};
use crate::Result;
use crate::error::require;
use crate::hedging::parameters::cuts::{MAX_ENTRIES, MAX_IDLE, WORK_PER_ENTRY};
use crate::model::Sharing;
use crate::oracle::Outcome;
use crate::oracle::simplex::{Basis, Place, Simplex};

pub(super) struct Cut {
    pub slope: Vec<f64>,
    pub bound: f64,
    /// In the latest program.
    place: Place,
    /// The programs in a row in which it has had no weight.
    idle: usize,
}

#[derive(Default)]
pub struct Cuts {
    /// By scenario, oldest first.
    pools: Vec<Vec<Cut>>,
    /// Of the program's columns and rows that stand for shared variables.
    places: (Vec<Place>, Vec<Place>),
    simplex: Simplex,
    /// Of the latest program.
    work: f64,
}

impl Cuts {
    /// Keeps the cuts of the latest steps.
    pub fn collect(&mut self, view: View) {
        let (sharing, now) = (&*view.state.sharing, view.now);
        for (scenario, &bound) in now.bounds.iter().enumerate() {
            self.add(sharing, scenario, &now.slope[sharing.span(scenario)], bound);
        }
    }

    /// Keeps a cut, unless the problem is too large for that.
    pub fn add(&mut self, sharing: &Sharing, scenario: usize, slope: &[f64], bound: f64) {
        let most =
            MAX_IDLE.min(MAX_ENTRIES / (sharing.scenario_length() + 10 * sharing.scenarios()));
        if most < 2
            || sharing.node_length() == 0
            || !(bound + slope.iter().sum::<f64>()).is_finite()
        {
            return;
        }
        self.pools.resize_with(sharing.scenarios(), Vec::new);
        let pool = &mut self.pools[scenario];
        if let Some(twin) = pool.iter_mut().find(|cut| cut.slope == slope) {
            (twin.bound, twin.idle) = (twin.bound.max(bound), 0);
            return;
        }
        let spare = || (0..pool.len()).rev().filter(|&k| pool[k].place != Place::Basic);
        if spare().count() >= most
            && let Some(stalest) = spare().max_by_key(|&k| pool[k].idle)
        {
            pool.remove(stalest);
        }
        let place = if pool.is_empty() { Place::Basic } else { Place::Lower };
        pool.push(Cut { slope: slope.to_vec(), bound, place, idle: 0 });
    }

    /// End to end, each as its scenario, the factor on its cost, its bound and its slopes.
    pub fn export(&self, sharing: &Sharing) -> Vec<f64> {
        let mut flat = Vec::new();
        for (scenario, pool) in self.pools.iter().enumerate() {
            for cut in pool {
                flat.extend([scenario as f64, sharing.cost_weight(scenario), cut.bound]);
                flat.extend(&cut.slope);
            }
        }
        flat
    }

    /// Takes what [`export`](Self::export) gave for the same problem.
    pub fn import(&mut self, sharing: &Sharing, mut flat: &[f64]) -> Result<()> {
        while let [scenario, cost_weight, bound, rest @ ..] = flat {
            let scenario = *scenario as usize;
            let fits = scenario < sharing.scenarios() && sharing.span(scenario).len() <= rest.len();
            require!(fits, "the start's cuts do not fit this problem's tree and variables");
            let slope;
            (slope, flat) = rest.split_at(sharing.span(scenario).len());
            if *cost_weight == sharing.cost_weight(scenario) {
                self.add(sharing, scenario, slope, *bound);
            }
        }
        Ok(())
    }

    /// The best blend, if there is a choice and the budget allows it, and the work. `aim` is a
    /// difference in the objective that matters.
    pub(super) fn blend(
        &mut self,
        view: View,
        aim: f64,
        budget: f64,
    ) -> Result<(Option<Blend>, f64)> {
        let older = self.pools.iter().flat_map(|pool| pool.iter().skip(1));
        let size: usize = older.map(|cut| cut.slope.len() + 10).sum();
        let is_affordable = budget > self.work.max(WORK_PER_ENTRY * size as f64);
        if size == 0 || !is_affordable || !aim.is_normal() || self.pools.iter().any(Vec::is_empty) {
            return Ok((None, 0.0));
        }
        let program = Mixing::new(view, &self.pools, aim)?;
        let shared = view.state.sharing.node_length();
        let mut basis = self.basis(shared);
        let outcome =
            program.solve(&mut self.simplex, &mut basis, 2.0 * budget, view.pool.stop())?;
        self.remember(&basis.places, shared);
        self.work = self.simplex.take_work() + 40.0 * size as f64;
        let blend = (outcome == Outcome::Solved)
            .then(|| program.blend(view, &self.pools, &self.simplex.vertex));
        Ok((blend, self.work))
    }

    fn basis(&mut self, shared: usize) -> Basis {
        self.places.0.resize(2 * shared, Place::Lower);
        self.places.1.resize(shared, Place::Basic);
        let older = self.pools.iter().flat_map(|pool| &pool[..pool.len() - 1]).map(|cut| cut.place);
        let is_used = |pool: &Vec<Cut>| pool[pool.len() - 1].place == Place::Basic;
        let sums =
            self.pools.iter().map(|pool| if is_used(pool) { Place::Basic } else { Place::Upper });
        let (columns, rows) = (self.places.0.iter().copied(), self.places.1.iter().copied());
        Basis::of(columns.chain(older).chain(rows).chain(sums).collect())
    }

    fn remember(&mut self, places: &[Place], shared: usize) {
        let (rest, sums) = places.split_at(places.len() - self.pools.len());
        self.places = (rest[..2 * shared].to_vec(), rest[rest.len() - shared..].to_vec());
        let mut older = rest[2 * shared..].iter();
        for (pool, sum) in self.pools.iter_mut().zip(sums) {
            let places = older.by_ref().take(pool.len() - 1).chain([sum]);
            for (place, cut) in places.zip(pool) {
                let is_used = *place == Place::Basic;
                cut.place = if is_used { Place::Basic } else { Place::Lower };
                cut.idle = if is_used { 0 } else { cut.idle + 1 };
            }
        }
    }
}
