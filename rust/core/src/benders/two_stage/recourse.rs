//! The root's children, which with two stages are the scenarios: estimates of their values from
//! known cuts, and solves that improve them.

use std::ops::Range;
use std::sync::Arc;

use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;
use rayon::prelude::*;

use super::dual_store::{DualStore, Find, Offsets};
use crate::Result;
use crate::benders::graph::Graph;
use crate::benders::node::Decision;
use crate::benders::parameters::MAX_FEASIBILITY_CUTS;
use crate::benders::parameters::dual_store::{BLOCK, MIN_SCENARIOS};
use crate::benders::parameters::lshaped::RUN;
use crate::benders::pass::Pass;
use crate::benders::value::{AggregateCut, Cut, Edge, Stores, span};
use crate::linalg::dense;

pub struct Recourse {
    /// The root's.
    pub edges: Vec<Edge>,
    dual_store: Option<DualStore>,
    /// In arithmetic operations, all pricing so far.
    pub pricing_work: f64,
}

/// Lower bounds at one state.
pub struct Estimate {
    /// By aggregate, weighted. None where a scenario has no cut.
    pub cuts: Vec<Option<AggregateCut>>,
    /// By scenario, and their expectation.
    pub values: Vec<f64>,
    pub mean: f64,
}

/// What solving some scenarios has shown.
pub struct Batch {
    /// The scenarios that are infeasible, each with the depth of its cut, and the cut.
    pub infeasible: Vec<(usize, f64, Cut)>,
    pub decisions: Vec<Option<Arc<Decision>>>,
}

impl Recourse {
    pub fn new(graph: &Graph) -> Self {
        let (stages, edges) = (&graph.stages, graph.stages[0].edges(0));
        let data = |edge: &Edge| stages[1].program.data(stages[1].members[edge.child]);
        let shared =
            stages.len() == 2 && stages[1].program.shares_duals && edges.len() >= MIN_SCENARIOS;
        let dual_store =
            shared.then(|| DualStore::new(&edges.iter().map(data).collect::<Vec<_>>()));
        Self { edges: edges.to_vec(), dual_store, pricing_work: 0.0 }
    }

    pub fn has_dual_store(&self) -> bool {
        self.dual_store.is_some()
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

    /// Gives each scenario the highest of its own cuts and the stored duals'.
    pub fn estimate(&mut self, stores: &Stores, state: &[f64], aggregates: usize) -> Estimate {
        let (count, dual_store) =
            (self.edges.len(), self.dual_store.as_ref().filter(|dual_store| dual_store.len() > 0));
        let offsets = dual_store.map(|dual_store| (dual_store, dual_store.offsets(state)));
        let blocks = count.div_ceil(BLOCK);
        let choose = |(dual_store, offsets): &(&DualStore, Offsets)| -> Vec<u32> {
            (0..blocks)
                .into_par_iter()
                .flat_map_iter(|b| dual_store.choose(offsets, span(b, blocks, count)))
                .collect()
        };
        let chosen = offsets.as_ref().map_or(Vec::new(), choose);
        let price = |aggregate: usize| {
            let (mut sum, mut slopes) = (Cut::new(0.0, vec![0.0; state.len()]), Vec::new());
            let (mut values, mut used, mut looked_at) = (Vec::new(), Vec::<(usize, f64)>::new(), 0);
            for scenario in span(aggregate, aggregates, count) {
                let Edge { child, probability } = self.edges[scenario];
                let store = stores.of(child);
                let own = store.highest(state);
                let (mut value, mut constant) =
                    own.map_or((f64::NEG_INFINITY, 0.0), |own| (own.0, own.1[0]));
                let shared = offsets.as_ref().map(|(dual_store, at)| {
                    dual_store.cut(at, chosen[scenario] as usize, scenario)
                });
                let better = shared.filter(|shared| shared.0 >= value);
                if stores.keeps_slopes {
                    let shared = better
                        .and(dual_store)
                        .map(|dual_store| dual_store.slope(chosen[scenario] as usize));
                    // Any slope will do for a scenario without a cut, since it does not count.
                    slopes.extend(shared.or(own.map(|own| &own.1[1..])).unwrap_or(state));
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
                looked_at += store.count() + 2;
                values.push(if probability > 0.0 { value } else { 0.0 });
            }
            for (dual_store, &(dual, weight)) in dual_store.into_iter().cycle().zip(&used) {
                dense::add(&mut sum.slope, weight, dual_store.slope(dual));
            }
            let is_whole = values.iter().all(|value| value.is_finite());
            (is_whole.then_some(AggregateCut { sum, slopes, parts: None }), values, used, looked_at)
        };
        let priced: Vec<_> = (0..aggregates).into_par_iter().map(price).collect();
        let looked_at: usize = priced.iter().map(|aggregate| aggregate.3).sum();
        self.pricing_work += (looked_at * (state.len() + 16)
            + count * dual_store.map_or(0, DualStore::len) / 2) as f64;
        if let Some(dual_store) = &mut self.dual_store {
            dual_store.age(priced.iter().flat_map(|aggregate| &aggregate.2).map(|used| used.0));
        }
        let values: Vec<f64> = priced.iter().flat_map(|aggregate| &aggregate.1).copied().collect();
        let mean =
            self.edges.iter().zip(&values).map(|(edge, value)| edge.probability * value).sum();
        Estimate { cuts: priced.into_iter().map(|aggregate| aggregate.0).collect(), values, mean }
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
        let found = pass.walk.evaluate_all(1, &edges, state)?;
        let (mut infeasible, mut finds) = (Vec::new(), Vec::new());
        // The cut of an integer program holds for its own scenario alone.
        let dual_store = self.dual_store.as_mut().filter(|_| pass.walk.cx.integer.is_none());
        for (&scenario, found) in scenarios.iter().zip(&found) {
            let (Some(cut), data_slope) = (&found.cut, &found.data_slope[..]) else { continue };
            if found.is_infeasible {
                // The duals need to know which scenario a feasibility cut belongs to.
                let may_move =
                    infeasible.len() < MAX_FEASIBILITY_CUTS && !pass.stores().keeps_slopes;
                let dual_store = dual_store.as_ref().filter(|_| may_move);
                let cut = dual_store.map_or_else(
                    || cut.clone(),
                    |dual_store| dual_store.deepest(scenario, cut, data_slope),
                );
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
        if let Some(dual_store) = dual_store {
            dual_store.add(state, finds, pass.walk.cx.slack);
        }
        Ok(Batch { infeasible, decisions: found.into_iter().map(|found| found.decision).collect() })
    }
}
