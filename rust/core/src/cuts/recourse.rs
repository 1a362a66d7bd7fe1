//! The root's children, which with two stages are the scenarios: estimates of their values from
//! known cuts, and solves that improve them.

use std::ops::Range;
use std::sync::Arc;

use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;
use rayon::prelude::*;

use super::cut::{Cut, GroupCut};
use super::graph::Edge;
use super::lshaped::Pass;
use super::model::span;
use super::parameters::MAX_FEASIBILITY_CUTS;
use super::parameters::lshaped::RUN;
use super::parameters::pool::{BLOCK, MIN_SCENARIOS};
use super::policy::Decision;
use super::pool::{Find, Offsets, Pool};
use super::subtrees::Subtrees;
use crate::Result;
use crate::linalg::dense;

pub(super) struct Recourse {
    /// The root's.
    pub edges: Vec<Edge>,
    pool: Option<Pool>,
    /// In arithmetic operations, all pricing so far.
    pub pricing_work: f64,
}

/// Lower bounds at one state.
pub(super) struct Estimate {
    /// By group, weighted. None where a scenario has no cut.
    pub cuts: Vec<Option<GroupCut>>,
    /// By scenario, and their expectation.
    pub values: Vec<f64>,
    pub mean: f64,
}

/// What solving some scenarios has shown.
pub(super) struct Batch {
    /// The scenarios that are infeasible, each with the depth of its cut, and the cut.
    pub infeasible: Vec<(usize, f64, Cut)>,
    pub decisions: Vec<Option<Arc<Decision>>>,
}

impl Recourse {
    pub fn new(subtrees: &Subtrees) -> Self {
        let (stages, edges) = (&subtrees.graph.stages, subtrees.graph.stages[0].edges(0));
        let data = |edge: &Edge| stages[1].program.data(stages[1].members[edge.child]);
        let pooled =
            stages.len() == 2 && stages[1].program.shares_duals && edges.len() >= MIN_SCENARIOS;
        let pool = pooled.then(|| Pool::new(&edges.iter().map(data).collect::<Vec<_>>()));
        Self { edges: edges.to_vec(), pool, pricing_work: 0.0 }
    }

    pub fn has_pool(&self) -> bool {
        self.pool.is_some()
    }

    /// The scenarios in random order, as runs of neighbours, so that each solve can go on from the
    /// one before.
    pub fn shuffled_runs(&self, rng: &mut Pcg64Mcg) -> Vec<Range<usize>> {
        let count = self.edges.len();
        let length = count.min(RUN).max(count / RUN);
        let mut runs: Vec<_> = (0..length).map(|run| span(run, length, count)).collect();
        runs.shuffle(rng);
        runs
    }

    /// Gives each scenario the highest of its own cuts and the pool's.
    pub fn estimate(&mut self, subtrees: &Subtrees, state: &[f64], groups: usize) -> Estimate {
        let (count, pool) = (self.edges.len(), self.pool.as_ref().filter(|pool| pool.len() > 0));
        let offsets = pool.map(|pool| (pool, pool.offsets(state)));
        let blocks = count.div_ceil(BLOCK);
        let choose = |(pool, offsets): &(&Pool, Offsets)| -> Vec<u32> {
            (0..blocks)
                .into_par_iter()
                .flat_map_iter(|b| pool.choose(offsets, span(b, blocks, count)))
                .collect()
        };
        let chosen = offsets.as_ref().map_or(Vec::new(), choose);
        let price = |group: usize| {
            let (mut sum, mut slopes) = (Cut::new(0.0, vec![0.0; state.len()]), Vec::new());
            let (mut values, mut used, mut looked_at) = (Vec::new(), Vec::<(usize, f64)>::new(), 0);
            for scenario in span(group, groups, count) {
                let Edge { child, probability } = self.edges[scenario];
                let store = subtrees.store(1, child).read();
                let own = store.highest(state);
                let (mut value, mut constant) =
                    own.map_or((f64::NEG_INFINITY, 0.0), |own| (own.0, own.1[0]));
                let pooled = offsets
                    .as_ref()
                    .map(|(pool, at)| pool.cut(at, chosen[scenario] as usize, scenario));
                let better = pooled.filter(|pooled| pooled.0 >= value);
                if subtrees.wants_duals {
                    let pooled = better.and(pool).map(|pool| pool.slope(chosen[scenario] as usize));
                    // Any slope will do for a scenario without a cut, since it does not count.
                    slopes.extend(pooled.or(own.map(|own| &own.1[1..])).unwrap_or(state));
                }
                if let Some(better) = better {
                    (value, constant) = better;
                    match used.last_mut() {
                        Some((dual, weight)) if *dual == chosen[scenario] as usize => {
                            *weight += probability
                        }
                        _ => used.push((chosen[scenario] as usize, probability)),
                    }
                } else if let Some((_, cut)) = own {
                    dense::add(&mut sum.slope, probability, &cut[1..]);
                }
                sum.constant += probability * constant;
                looked_at += store.len() + 2;
                values.push(if probability > 0.0 { value } else { 0.0 });
            }
            for (pool, &(dual, weight)) in pool.into_iter().cycle().zip(&used) {
                dense::add(&mut sum.slope, weight, pool.slope(dual));
            }
            let is_whole = values.iter().all(|value| value.is_finite());
            (is_whole.then_some(GroupCut { sum, slopes, parts: None }), values, used, looked_at)
        };
        let priced: Vec<_> = (0..groups).into_par_iter().map(price).collect();
        let looked_at: usize = priced.iter().map(|group| group.3).sum();
        self.pricing_work +=
            (looked_at * (state.len() + 16) + count * pool.map_or(0, Pool::len) / 2) as f64;
        if let Some(pool) = &mut self.pool {
            pool.age(priced.iter().flat_map(|group| &group.2).map(|used| used.0));
        }
        let values: Vec<f64> = priced.iter().flat_map(|group| &group.1).copied().collect();
        let mean =
            self.edges.iter().zip(&values).map(|(edge, value)| edge.probability * value).sum();
        Estimate { cuts: priced.into_iter().map(|group| group.0).collect(), values, mean }
    }

    /// Solves these scenarios. `known` is the estimate at this state.
    pub fn solve(
        &mut self,
        pass: &Pass,
        scenarios: &[usize],
        state: &[f64],
        known: &Estimate,
    ) -> Result<Batch> {
        let edges: Vec<Edge> = scenarios.iter().map(|&scenario| self.edges[scenario]).collect();
        let found = pass.subtrees.evaluate(pass.cx, 1, &edges, state, pass.remote)?;
        let (mut infeasible, mut finds) = (Vec::new(), Vec::new());
        // The cut of an integer program holds for its own scenario alone.
        let pool = self.pool.as_mut().filter(|_| pass.cx.integer.is_none());
        for (&scenario, found) in scenarios.iter().zip(&found) {
            let (Some(cut), data_slope) = (&found.cut, &found.data_slope[..]) else { continue };
            if found.is_infeasible {
                // The duals need to know which scenario a feasibility cut belongs to.
                let may_move =
                    infeasible.len() < MAX_FEASIBILITY_CUTS && !pass.subtrees.wants_duals;
                let pool = pool.as_ref().filter(|_| may_move);
                let cut = pool
                    .map_or_else(|| cut.clone(), |pool| pool.deepest(scenario, cut, data_slope));
                infeasible.push((scenario, cut.at(state), cut));
            } else {
                finds.push(Find {
                    gain: cut.at(state) - known.values[scenario],
                    scenario,
                    cut,
                    data_slope,
                });
            }
        }
        if let Some(pool) = pool {
            pool.add(state, finds, pass.cx.slack);
        }
        Ok(Batch { infeasible, decisions: found.into_iter().map(|found| found.decision).collect() })
    }
}
