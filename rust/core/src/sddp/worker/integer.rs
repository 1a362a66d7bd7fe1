//! Cuts for a future whose children have integers (Zou, Ahmed and Sun, 2019).
//!
//! With its incoming state set free at a price, a child's least cost is the constant of a cut whose
//! slope is that price. The relaxation's duals give the *strengthened Benders cut*. The best prices give
//! the *Lagrangian cut*, which is exact where the states are binary.

use super::prices::Prices;
use super::{Event, Shared, Supports, Trial, Worker};
use crate::Result;
use crate::linalg::dense;
use crate::sddp::cuts::{Cause, Cut, CutList};
use crate::sddp::graph::{ROOT, Range};
use crate::sddp::node::Node;
use crate::sddp::parameters::*;

/// A child and its outcome.
type Branch = (usize, usize);

/// A child's least cost from any state at some prices, as a cut's value at the trial; and that state.
type Priced = (f64, Vec<f64>);

/// A big-M gives slopes so steep that no solve could use the cut. Where one step from a whole state
/// at its bound takes the cut below a `floor` that the cost to go is known to keep, the slope need
/// only reach that floor.
pub(super) fn flatten(slope: &mut [f64], value: f64, state: &[f64], range: &Range, cuts: &CutList) {
    let change = |slope: &mut dyn Iterator<Item = f64>, from: &[f64], way: f64| -> f64 {
        let end = |k: usize, a: f64| range.sides[usize::from(a * way > 0.0)][k] - from[k];
        slope.enumerate().filter(|(_, a)| *a != 0.0).map(|(k, a)| a * end(k, a)).sum()
    };
    let (ways, zero) = (range.outward(state), vec![0.0; state.len()]);
    if ways.iter().zip(&*slope).all(|(way, a)| way * a <= STEEP * (1.0 + value.abs())) {
        return;
    }
    let least = |k: usize| {
        cuts.table.numbers(k).next().unwrap_or_default() + change(&mut cuts.slope(k), &zero, -1.0)
    };
    let floor = (0..cuts.ids.len()).map(least).fold(f64::NEG_INFINITY, f64::max);
    let most = (value + change(&mut slope.iter().copied(), state, 1.0) - floor).max(0.0);
    for (k, way) in ways.into_iter().enumerate() {
        let side = range.sides[usize::from(way > 0.0)][k];
        if way * slope[k] > most && state[k] == side && side == side.round() {
            slope[k] = way * most * (1.0 + 1e-9);
        }
    }
}

impl Worker {
    /// After the relaxations' cut, which has raised the cuts from `known` at the trial. Each
    /// stronger kind follows only if the one before has closed too little of what is missing.
    pub(super) fn strengthen(
        &mut self,
        shared: Shared,
        trial: &Trial,
        mut supports: Supports,
        known: f64,
    ) -> Result<Option<Event>> {
        let (Shared { graph, pools, .. }, future) = (shared, trial.future);
        let height = || pools.cuts(future).optimality.best(&trial.state);
        let (relaxed, share) = (height(), shared.looseness.integer_gap());
        let least = (CUT_SUCCESS * self.shortfalls[future]).max(IDLE_GAIN * relaxed.abs());
        if future != ROOT && relaxed - known > least {
            return Ok(None);
        }
        let (own, mut branches, mut exact) = (&graph.futures[future], Vec::new(), Vec::new());
        for child in own.edges.iter().map(|edge| edge.child) {
            branches.extend((0..graph.stages[child].outcomes().len()).map(|k| (child, k)));
        }
        for (&branch, &relaxed) in branches.iter().zip(&supports.values) {
            let mut node = self.entered(shared, branch, trial);
            let found = self.search(shared, branch.0, &mut node)?;
            self.keep(branch.0, node);
            if found.is_none()
                && let Some((cut, cause)) = self.separate(shared, branch, trial)?
            {
                return self.cut_off(shared, trial, cut, cause);
            }
            exact.push(found.map_or(f64::INFINITY, |bound| bound.max(relaxed)));
        }
        if future == ROOT {
            let (values, served) = (exact, &[ROOT]);
            self.add_cuts(shared, trial, &Supports { values, ..supports }, (own, served))?;
            return Ok(None);
        }
        let measure = graph.measure.of(&exact, &graph.chances(own, future, usize::MAX));
        let missing = (own.discount * measure - relaxed).max(0.0);
        let earlier = Some(self.shortfalls[future] / 2.0).filter(|own| own.is_finite());
        self.shortfalls[future] = missing.max(earlier.unwrap_or(0.0));
        let is_exact =
            |value: f64, exact: f64| exact - value <= 4.0 * share * (value.abs() + CURVE_FLOOR);
        if is_exact(relaxed, relaxed + missing) {
            return Ok(None);
        }
        let (states, mut preferred) = (graph.states(), vec![Vec::new(); branches.len()]);
        for (k, &branch) in branches.iter().enumerate() {
            let (value, slope) =
                (&mut supports.values[k], &supports.slopes[k * states..][..states]);
            if !is_exact(*value, exact[k])
                && let Some(found) = self.priced(shared, branch, trial, slope, true)?
            {
                (*value, preferred[k]) = (value.max(found.0), found.1);
            }
        }
        self.add_cuts(shared, trial, &supports, (own, &own.served))?;
        if height() - relaxed >= CUT_SUCCESS * missing {
            return Ok(None);
        }
        for (k, &branch) in branches.iter().enumerate().filter(|(k, _)| exact[*k].is_finite()) {
            let (best, slope) =
                (&mut supports.values[k], &mut supports.slopes[k * states..][..states]);
            let ways = graph.arriving[branch.0].outward(&trial.state);
            let (mut prices, mut value) = (Prices::new(slope, &trial.state, exact[k]), *best);
            let mut state = std::mem::take(&mut preferred[k]);
            while !state.is_empty()
                && !is_exact(*best, exact[k])
                && prices.steps() < LAGRANGIAN_STEPS.1
            {
                prices.note(value, &state);
                let reach = match ways.contains(&0.0) {
                    true => prices.improve(shared.cx.stop)?,
                    false => prices.raise(&ways, value),
                };
                self.space.scratch.work += 3000;
                let is_worthwhile =
                    |reach: f64| reach - *best > LAGRANGIAN_GAIN * (exact[k] - *best);
                if !reach.is_some_and(is_worthwhile) {
                    break;
                }
                (value, state) =
                    self.priced(shared, branch, trial, &prices.latest, true)?.unwrap_or_default();
                if !state.is_empty() && !is_exact(*best, value) {
                    *best = value;
                    slope.copy_from_slice(&prices.latest);
                }
            }
        }
        self.add_cuts(shared, trial, &supports, (own, &own.served)).map(|()| None)
    }

    /// A feasibility cut for a state at which only whole numbers fail. There is one if the state is
    /// outside the convex hull of those that are feasible, whose nearest point Gilbert's method finds.
    pub(super) fn separate(
        &mut self,
        shared: Shared,
        branch: Branch,
        trial: &Trial,
    ) -> Result<Option<(Cut, Cause)>> {
        let cause =
            Cause { node: branch.0, outcome: branch.1, is_integer: true, ..Cause::default() };
        let (state, mut nearest) = (&trial.state, Vec::<f64>::new());
        if trial.future == ROOT {
            return Ok(Some((Cut::through(1.0, vec![0.0; state.len()], state, true), cause)));
        }
        let mut direction = shared.graph.arriving[branch.0].outward(state);
        for _ in 0..LAGRANGIAN_STEPS.1 {
            let Some((by, found)) = self.priced(shared, branch, trial, &direction, false)? else {
                break;
            };
            if by == f64::INFINITY {
                return Ok(Some((Cut::through(1.0, vec![0.0; state.len()], state, true), cause)));
            }
            if by > CLEAR_SEPARATION * (1.0 + dense::sum(&direction, state, |a, b| (a * b).abs())) {
                return Ok(Some((Cut::through(by, direction, state, true), cause)));
            }
            let less =
                |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a - b).collect::<Vec<_>>();
            if nearest.is_empty() {
                nearest = found;
            } else {
                let step = less(&found, &nearest);
                let share = dense::dot(&less(state, &nearest), &step) / dense::dot(&step, &step);
                dense::add(&mut nearest, if share > 0.0 { share.min(1.0) } else { 0.0 }, &step);
            }
            direction = less(state, &nearest);
            let largest = direction.iter().fold(0.0, |most, own| own.abs().max(most));
            if largest <= CLEAR_SEPARATION {
                break;
            }
            direction.iter_mut().for_each(|own| *own /= largest);
        }
        Ok(None)
    }

    /// None if it is unbounded. Without its costs, the value is ∞ if no state is feasible.
    fn priced(
        &mut self,
        shared: Shared,
        branch: Branch,
        trial: &Trial,
        prices: &[f64],
        has_costs: bool,
    ) -> Result<Option<Priced>> {
        let (stage, own) = (&shared.graph.stages[branch.0], self.entered(shared, branch, trial));
        let mut node = Node::new(stage);
        node.copy_from(&own);
        self.keep(branch.0, own);
        node.release(stage, &shared.graph.arriving[branch.0]);
        if !has_costs {
            node.drop_costs();
        }
        node.add_costs(stage.incoming(), -1.0, prices);
        Ok(match self.search(shared, branch.0, &mut node)? {
            None => (!has_costs).then(|| (f64::INFINITY, Vec::new())),
            Some(bound) => bound.is_finite().then(|| {
                let state = stage.incoming().map(|column| node.value(&self.space, column));
                (bound + dense::dot(prices, &trial.state), state.collect())
            }),
        })
    }

    fn entered(&mut self, shared: Shared, (child, outcome): Branch, trial: &Trial) -> Box<Node> {
        let (stage, mut node) = (&shared.graph.stages[child], self.take(shared.graph, child));
        node.enter(stage, &trial.state, shared.cuts_after(child).as_deref());
        node.observe(stage, stage.outcomes().row(outcome));
        node
    }

    /// The bound, or None if it is infeasible.
    fn search(&mut self, shared: Shared, child: usize, node: &mut Node) -> Result<Option<f64>> {
        shared.cx.stop.check()?;
        let (stage, cuts, space) =
            (&shared.graph.stages[child], shared.cuts_after(child), &mut self.space);
        let found = node.solve_whole(stage, cuts.as_deref(), shared.cx, space);
        found.map_err(|error| node.failure(error, child))
    }
}
