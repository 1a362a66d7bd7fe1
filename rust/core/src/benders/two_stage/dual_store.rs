//! A store of dual solutions. Where scenarios differ only in their bounds, one's duals give a cut
//! for every other, at the price of a table lookup.

use std::ops::Range;

use multiversion::multiversion;
use rayon::prelude::*;

use crate::benders::parameters::dual_store::*;
use crate::benders::value::Cut;

/// The bound `cut(state) + Σ slope·data` on a scenario's value, with its data less their mean.
struct Dual {
    cut: Cut,
    data_slope: Vec<(u32, f64)>,
    /// The last term for each scenario. Its rounding only affects which dual is chosen.
    terms: Vec<f32>,
    /// The latest pricing in which some scenario chose it.
    used: u64,
}

pub struct DualStore {
    duals: Vec<Dual>,
    capacity: usize,
    mean: Vec<f64>,
    /// The data less their mean: scenarios × places, and the other way round.
    by_scenario: Vec<f64>,
    by_place: Vec<Vec<f32>>,
    scenarios: usize,
    clock: u64,
}

/// A scenario's new cut, and by how much it exceeds what was known.
pub struct Find<'a> {
    pub gain: f64,
    pub scenario: usize,
    pub cut: &'a Cut,
    pub data_slope: &'a [(u32, f64)],
}

/// The duals' cuts at one state.
pub struct Offsets {
    exact: Vec<f64>,
    /// Less the largest.
    rough: Vec<f32>,
}

impl DualStore {
    pub fn new(data: &[&[f64]]) -> Self {
        let (scenarios, places) = (data.len(), data[0].len());
        let mut mean = vec![0.0; places];
        data.iter()
            .for_each(|row| crate::linalg::dense::add(&mut mean, 1.0 / scenarios as f64, row));
        let by_scenario: Vec<f64> =
            data.iter().flat_map(|row| row.iter().zip(&mean).map(|(v, m)| v - m)).collect();
        let column =
            |k: usize| (0..scenarios).map(|s| by_scenario[s * places + k] as f32).collect();
        let capacity = (TABLE / scenarios).clamp(CAPACITY.0, CAPACITY.1);
        Self {
            duals: Vec::new(),
            capacity,
            by_place: (0..places).map(column).collect(),
            by_scenario,
            mean,
            scenarios,
            clock: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.duals.len()
    }

    fn term(&self, data_slope: &[(u32, f64)], scenario: usize) -> f64 {
        let data = &self.by_scenario[scenario * self.mean.len()..];
        data_slope.iter().map(|&(k, y)| y * data[k as usize]).sum()
    }

    /// Adds the duals that gain most at a state, but none whose scenario another of them serves
    /// within `slack`.
    pub fn add(&mut self, state: &[f64], mut found: Vec<Find>, slack: f64) {
        found.retain(|find| find.gain > slack);
        found.sort_by(|a, b| b.gain.total_cmp(&a.gain));
        let mut new: Vec<(f64, Dual)> = Vec::new();
        for Find { scenario, cut, data_slope, .. } in found.into_iter().take(4 * INTAKE) {
            let (value, term) = (cut.at(state), self.term(data_slope, scenario));
            let enough = value - slack - 1e-12 * value.abs();
            let serves =
                |(at, dual): &(f64, Dual)| at + self.term(&dual.data_slope, scenario) >= enough;
            if new.len() < INTAKE && !new.iter().any(serves) {
                let cut = Cut::new(cut.constant - term - 1e-14 * term.abs(), cut.slope.clone());
                new.push((
                    value - term,
                    Dual {
                        cut,
                        data_slope: data_slope.to_vec(),
                        terms: Vec::new(),
                        used: self.clock,
                    },
                ));
            }
        }
        new.par_iter_mut().for_each(|(_, dual)| {
            dual.terms = tabulate(&self.by_place, &dual.data_slope, self.scenarios)
        });
        if self.duals.len() + new.len() > self.capacity {
            self.duals.sort_by_key(|dual| u64::MAX - dual.used);
            self.duals.truncate(self.capacity - new.len());
        }
        self.duals.extend(new.into_iter().map(|(_, dual)| dual));
    }

    /// A scenario's feasibility cut, moved to the scenario for which its ray proves the most.
    pub fn deepest(&self, scenario: usize, cut: &Cut, data_slope: &[(u32, f64)]) -> Cut {
        let most = (0..self.scenarios).map(|s| self.term(data_slope, s)).fold(f64::MIN, f64::max);
        Cut::new(cut.constant + (most - self.term(data_slope, scenario)), cut.slope.clone())
    }

    pub fn offsets(&self, state: &[f64]) -> Offsets {
        let exact: Vec<f64> = self.duals.iter().map(|dual| dual.cut.at(state)).collect();
        let largest = exact.iter().fold(f64::MIN, |a, &b| a.max(b));
        Offsets { rough: exact.iter().map(|value| (value - largest) as f32).collect(), exact }
    }

    /// The best dual for each of these scenarios.
    pub fn choose(&self, offsets: &Offsets, scenarios: Range<usize>) -> Vec<u32> {
        highest(&self.duals, &offsets.rough, scenarios)
    }

    /// What a dual proves for a scenario: its value, and the constant of its cut.
    pub fn cut(&self, offsets: &Offsets, dual: usize, scenario: usize) -> (f64, f64) {
        let (own, term) = (&self.duals[dual], self.term(&self.duals[dual].data_slope, scenario));
        (offsets.exact[dual] + term, own.cut.constant + term)
    }

    pub fn slope(&self, dual: usize) -> &[f64] {
        &self.duals[dual].cut.slope
    }

    /// Ends a pricing in which these duals were chosen, and drops those that have long been idle.
    pub fn age(&mut self, chosen: impl Iterator<Item = usize>) {
        self.clock += 1;
        chosen.for_each(|dual| self.duals[dual].used = self.clock);
        self.duals.retain(|dual| dual.used + IDLE_LIMIT > self.clock);
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn tabulate(by_place: &[Vec<f32>], data_slope: &[(u32, f64)], scenarios: usize) -> Vec<f32> {
    let mut terms = vec![0.0; scenarios];
    for &(place, y) in data_slope {
        terms
            .iter_mut()
            .zip(&by_place[place as usize])
            .for_each(|(term, value)| *term += y as f32 * value);
    }
    terms
}

#[multiversion(targets("x86_64+avx2"))]
fn highest(duals: &[Dual], offsets: &[f32], scenarios: Range<usize>) -> Vec<u32> {
    let (mut values, mut chosen) =
        (vec![f32::NEG_INFINITY; scenarios.len()], vec![0; scenarios.len()]);
    for ((index, dual), offset) in (0..).zip(duals).zip(offsets) {
        for ((value, chosen), term) in
            values.iter_mut().zip(&mut chosen).zip(&dual.terms[scenarios.clone()])
        {
            let is_higher = offset + term > *value;
            *chosen = if is_higher { index } else { *chosen };
            *value = if is_higher { offset + term } else { *value };
        }
    }
    chosen
}
