//! The linear program for the means of each scenario's cuts whose slopes balance in every bundle
//! and whose bounds are highest.
//!
//! It is the dual of minimising the cuts in a box around the consensus, so its prices are a
//! candidate for the decisions. Its columns are the shortfall and the excess of each shared
//! variable's slopes, and then the weights of all cuts but each scenario's latest, which has the
//! weight that is left. Its rows are the shared variables, and then the scenarios.

use super::View;
use crate::hedging::parameters::cuts::{NEGLIGIBLE, RADIUS};
use crate::linalg::Pattern;
use crate::linalg::dense::{add, dot};
use crate::lp::{Basis, Columns, Program, Simplex, VarStatus, Vertex};
use crate::oracle::Outcome;
use crate::{Result, Stop};

/// `f(y) + slope·y >= bound` for every y, with f one scenario's cost.
pub(super) struct Cut {
    pub slope: Vec<f64>,
    pub bound: f64,
    /// In the latest program.
    pub status: VarStatus,
    /// The programs in a row in which it has had no weight.
    pub idle: usize,
}

/// One cut for each scenario.
pub(super) struct Combination {
    /// A scenario vector.
    pub slopes: Vec<f64>,
    pub bounds: Vec<f64>,
    /// A node vector: where the cuts are least, if the slopes do balance.
    pub candidate: Option<Vec<f64>>,
}

pub(super) struct CombinationProgram {
    rows: Pattern,
    entries: Vec<f64>,
    cost: Vec<f64>,
    /// By shared variable: its row's right-hand side, and the move that a unit of its price means.
    sides: Vec<f64>,
    units: Vec<f64>,
}

impl CombinationProgram {
    /// No store may be empty. The costs are in units of `aim`.
    pub fn new(view: View, stores: &[Vec<Cut>], aim: f64) -> Result<Self> {
        let sharing = &*view.state.sharing;
        let (shared, per_cost) = (sharing.node_length(), sharing.scenarios() as f64 / aim);
        let mut starts: Vec<usize> = (0..=2 * shared).collect();
        let mut indices: Vec<u32> = (0..2 * shared as u32).map(|j| j / 2).collect();
        let (mut entries, mut cost) = ([1.0, -1.0].repeat(shared), vec![0.0; 2 * shared]);
        let (mut sizes, mut sides, mut path) =
            (vec![0.0_f64; shared], vec![0.0; shared], Vec::new());
        for (scenario, (store, mass)) in stores.iter().zip(sharing.masses()).enumerate() {
            let Some((latest, older)) = store.split_last() else { continue };
            let rows: Vec<usize> = sharing.segments(scenario).flat_map(|own| own.shared).collect();
            sharing.gather(scenario, &view.residuals.consensus, &mut path);
            let height = |cut: &Cut| cut.bound - dot(&cut.slope, &path);
            for (&k, slope) in rows.iter().zip(&latest.slope) {
                sides[k] -= mass * slope;
                sizes[k] = sizes[k].max(NEGLIGIBLE * mass * slope.abs());
            }
            for cut in older {
                for (&k, (old, new)) in rows.iter().zip(cut.slope.iter().zip(&latest.slope)) {
                    if (old - new).abs() > 1e-13 * new.abs() {
                        indices.push(k as u32);
                        entries.push(mass * (old - new));
                        sizes[k] = sizes[k].max(mass * (old - new).abs());
                    }
                }
                indices.push((shared + scenario) as u32);
                entries.push(1.0);
                starts.push(indices.len());
                cost.push(per_cost * mass * (height(latest) - height(cut)));
            }
        }
        let depth = sharing.scenario_length() as f64 / sharing.scenarios() as f64;
        for (k, size) in sizes.iter_mut().enumerate() {
            let residual = view.residuals.fixed_point / (depth * view.now.weights[k]).sqrt();
            let radius = (RADIUS * residual).max(NEGLIGIBLE * view.scales[k]);
            *size = size.max(NEGLIGIBLE / (per_cost * radius));
            sides[k] /= *size;
            cost[2 * k..2 * k + 2].fill(per_cost * radius * *size);
        }
        for (entry, &row) in entries.iter_mut().zip(&indices).skip(2 * shared) {
            *entry /= sizes.get(row as usize).unwrap_or(&1.0);
        }
        let (rows, places) = Pattern::new(starts, indices, shared + stores.len())?.transposed();
        let entries = places.iter().map(|&place| entries[place as usize]).collect();
        let units = sizes.iter().map(|size| 1.0 / (per_cost * size)).collect();
        Ok(Self { rows, entries, cost, sides, units })
    }

    /// Leaves in `basis` the one in which it ended.
    pub fn solve(
        &self,
        simplex: &mut Simplex,
        basis: &mut Basis,
        most_work: f64,
        stop: &Stop,
    ) -> Result<Outcome> {
        let bounds = |of_columns: f64, of_sums: f64| -> Vec<f64> {
            let sums = std::iter::repeat_n(of_sums, self.rows.majors() - self.sides.len());
            let columns = std::iter::repeat_n(of_columns, self.cost.len());
            columns.chain(self.sides.iter().copied()).chain(sums).collect()
        };
        let program = &Program {
            rows: &self.rows,
            entries: &self.entries,
            columns: &Columns::of(&self.rows),
            cost: &self.cost,
            lower: &bounds(0.0, f64::NEG_INFINITY),
            upper: &bounds(f64::INFINITY, 1.0),
            proximal: &[],
            floors: (1.0, 1e3),
            largest_bound: 1.0,
            feasibility: 1e-7,
            accuracy: 1e-5,
            most_work,
        };
        let outcome = simplex.solve(program, basis, stop)?;
        simplex.store(program, basis);
        Ok(outcome)
    }

    /// A proof needs no more of the answer than weights that are those of a mean.
    pub fn combine(&self, view: View, stores: &[Vec<Cut>], answer: &Vertex) -> Combination {
        let (slacks, mut weights) = answer.values.split_at(2 * self.sides.len());
        let (mut slopes, mut bounds) = (Vec::new(), Vec::new());
        for (latest, older) in stores.iter().filter_map(|store| store.split_last()) {
            let own;
            (own, weights) = weights.split_at(older.len());
            let (total, start) = (own.iter().sum::<f64>(), slopes.len());
            let rest = (1.0 - total).max(0.0);
            slopes.extend(latest.slope.iter().map(|slope| rest * slope));
            let mut bound = rest * latest.bound;
            for (cut, weight) in older.iter().zip(own).filter(|(_, weight)| **weight > 0.0) {
                add(&mut slopes[start..], weight / total.max(1.0), &cut.slope);
                bound += weight / total.max(1.0) * cut.bound;
            }
            bounds.push(bound);
        }
        let moves = answer.reduced[self.cost.len()..].iter().zip(&self.units);
        let least =
            view.residuals.consensus.iter().zip(moves).map(|(x, (price, unit))| x - price * unit);
        let candidate = slacks.iter().all(|&slack| slack <= 1e-12).then(|| least.collect());
        Combination { slopes, bounds, candidate }
    }
}
