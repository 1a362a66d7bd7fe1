//! The bounds at all points, each from the solves of its children under their own bounds.
//!
//! In a cycle some bounds are read before they are made, so the first sweep reads the cuts instead.
//! Each sweep's bounds are then shifted by what that error can cost over all later rounds.

use rayon::prelude::*;

use super::groups::Groups;
use super::{Budget, Proof};
use crate::sddp::cuts::Cuts;
use crate::sddp::graph::{Graph, ROOT};
use crate::sddp::hull::{Hull, Point};
use crate::sddp::node::{Answer, Landing, Node, Workspace};
use crate::sddp::parameters::{HULL_RAISES, MOST_SHIFTS, SWEEP_CHUNK, SWEEP_GAIN};
use crate::sddp::worker::Shared;
use crate::{Error, Result};

struct Sweep<'a> {
    shared: Shared<'a>,
    groups: &'a Groups,
    /// By group.
    states: &'a [Vec<Vec<f64>>],
    /// By future, for each of its group's states. A state without a bound has ∞.
    values: Vec<Vec<f64>>,
}

pub(super) fn bounds(
    shared: Shared,
    groups: &Groups,
    states: &[Vec<Vec<f64>>],
    budget: &mut Budget,
) -> Result<Option<Proof>> {
    let Shared { graph, pools, .. } = shared;
    let guesses = |future: usize| {
        let (cuts, own) = (pools.cuts(future), states.get(groups.of[future]));
        let guess = |x: &Vec<f64>| if graph.is_cyclic { cuts.optimality.best(x) } else { 0.0 };
        own.into_iter().flatten().map(guess).collect()
    };
    let values = (0..graph.futures.len()).map(guesses).collect();
    let (mut own, mut best) = (Sweep { shared, groups, states, values }, None::<Proof>);
    let lower = pools.cuts(ROOT).optimality.best(&graph.initial);
    while let Some(rises) = own.run(budget)? {
        let before = best.as_ref().map_or(f64::INFINITY, |best| best.value);
        if own.values[ROOT][0] == f64::INFINITY {
            break;
        }
        let Some(shifts) = shifts(graph, groups, &rises, budget) else { continue };
        for (values, shift) in own.values.iter_mut().zip(shifts) {
            values.iter_mut().for_each(|value| *value += shift);
        }
        let value = own.values[ROOT][0];
        best = if value < before { Some(own.proof()) } else { best };
        if !graph.is_cyclic || before - value <= SWEEP_GAIN * (value - lower).abs() {
            break;
        }
    }
    Ok(best)
}

impl Sweep<'_> {
    fn points(&self, future: usize) -> impl Iterator<Item = (f64, &[f64])> {
        let states = self.states.get(self.groups.of[future]).into_iter().flatten();
        let all = self.values[future].iter().copied().zip(states.map(Vec::as_slice));
        all.filter(|(value, _)| value.is_finite())
    }

    fn proof(&self) -> Proof {
        let point = |(value, state): (f64, &[f64])| Point { value, state: state.to_vec() };
        let points = (0..self.values.len()).map(|future| self.points(future).map(point).collect());
        Proof { value: self.values[ROOT][0], points: points.collect() }
    }

    /// By future, the most that a value has risen. None if the budget runs out.
    fn run(&mut self, budget: &mut Budget) -> Result<Option<Vec<f64>>> {
        let Shared { graph, pools, .. } = self.shared;
        let mut rises = vec![f64::NEG_INFINITY; graph.futures.len()];
        for (group, members) in self.groups.members.iter().enumerate() {
            let after = |child: usize| {
                let future = graph.future_of[child];
                let hull = Hull::of(self.points(future));
                (child, Cuts { hull, ..Cuts::clone(&pools.cuts(future)) })
            };
            let children: Vec<_> =
                self.groups.edges(graph, group).iter().map(|edge| after(edge.child)).collect();
            let states = &self.states[group];
            let size = states.len().div_ceil(rayon::current_num_threads()).clamp(1, SWEEP_CHUNK);
            let chunk = |states: &[Vec<f64>]| self.evaluate(members, &children, states);
            let mut found = Vec::new();
            for (own, mut space) in
                states.par_chunks(size).map(chunk).collect::<Result<Vec<_>>>()?
            {
                budget.charge(&mut space);
                found.extend(own);
            }
            for (member, &future) in members.iter().enumerate() {
                let new = found.iter().skip(member).step_by(members.len());
                for (old, new) in self.values[future].iter_mut().zip(new) {
                    if old.is_finite() {
                        (rises[future], *old) = (rises[future].max(new - *old), *new);
                    }
                }
            }
            if budget.is_spent() && group + 1 < self.states.len() {
                return Ok(None);
            }
        }
        Ok(Some(rises))
    }

    /// For each state, each member's bound.
    fn evaluate(
        &self,
        members: &[usize],
        children: &[(usize, Cuts)],
        states: &[Vec<f64>],
    ) -> Result<(Vec<f64>, Workspace)> {
        let Shared { graph, cx, looseness, .. } = self.shared;
        let (mut table, mut space) = (vec![Vec::new(); states.len()], Workspace::default());
        space.looseness = looseness.feasible();
        for (child, cuts) in children {
            let (stage, after) = (&graph.stages[*child], (!graph.is_last(*child)).then_some(cuts));
            let stage = if after.is_some() { stage.with_hull() } else { stage };
            let (mut node, outcomes) = (Node::new(stage), stage.outcomes());
            space.scratch.work += 2000 + 8 * cuts.hull.as_ref().map_or(0, |hull| hull.table.len());
            let mut pairs = Vec::new();
            // Each solve is near the one before: along the longer list, and then back.
            let (count, is_by_state) = (states.len(), states.len() < outcomes.len());
            let (outer, inner) =
                if is_by_state { (count, outcomes.len()) } else { (outcomes.len(), count) };
            for (a, b) in (0..outer).flat_map(|a| (0..inner).map(move |b| (a, b))) {
                let b = if a % 2 == 0 { b } else { inner - 1 - b };
                pairs.push(if is_by_state {
                    (a, outcomes.order[b])
                } else {
                    (b, outcomes.order[a])
                });
            }
            let start = table[0].len();
            table.iter_mut().for_each(|own| own.resize(start + outcomes.len(), 0.0));
            for (point, outcome) in pairs {
                cx.stop.check()?;
                node.enter(stage, &states[point], after);
                node.observe(stage, outcomes.row(outcome));
                let landing = match after {
                    Some(cuts) => node.solve_inner(stage, cuts, HULL_RAISES, cx, &mut space),
                    None => node.solve(stage, None, cx, &mut space).map(|answer| match answer {
                        Answer::Solved(bound) if bound.is_finite() => {
                            Landing::Inside(node.cost(&space).0)
                        }
                        _ => Landing::Infeasible,
                    }),
                };
                table[point][start + outcome] = match landing {
                    Ok(Landing::Inside(value)) => value,
                    Ok(_) | Err(Error::Solve(_)) => f64::INFINITY,
                    Err(error) => return Err(error),
                };
            }
        }
        let chances: Vec<_> =
            members.iter().map(|&k| graph.chances(&graph.futures[k], k, usize::MAX)).collect();
        let mut found = Vec::new();
        for values in &table {
            for (&future, chances) in members.iter().zip(&chances) {
                found.push(graph.futures[future].discount * graph.measure.of(values, chances));
            }
            space.scratch.work += members.len() * (40 + 4 * values.len());
        }
        Ok((found, space))
    }
}

/// By future: what makes its values hold, given how far those that were read too early have since
/// risen. The measure is subadditive, so a shift need only be the discounted measure of the
/// children's shifts and rises. None if a point that was read has been lost.
fn shifts(graph: &Graph, groups: &Groups, rises: &[f64], budget: &mut Budget) -> Option<Vec<f64>> {
    let (mut shifts, mut values, mut chances) = (vec![0.0; rises.len()], Vec::new(), Vec::new());
    if !graph.is_cyclic {
        return Some(shifts);
    }
    let error = |future: usize, child: usize| {
        let next = graph.future_of[child];
        if !graph.is_last(child) && groups.of[next] >= groups.of[future] {
            rises[next]
        } else {
            0.0
        }
    };
    let futures = || groups.members.iter().flatten().copied();
    let errors =
        futures().flat_map(|k| graph.futures[k].edges.iter().map(move |e| error(k, e.child)));
    // With this margin added to each, the shifts hold once a round moves them by less.
    let margin = 1e-6 * errors.fold(f64::MIN_POSITIVE, |most, own| own.abs().max(most));
    for _ in 0..if margin.is_finite() { MOST_SHIFTS } else { 0 } {
        let mut change = 0.0_f64;
        for future in futures() {
            let own = &graph.futures[future];
            values.clear();
            values.extend(
                own.edges.iter().map(|e| shifts[graph.future_of[e.child]] + error(future, e.child)),
            );
            chances.clear();
            chances.extend(own.edges.iter().map(|edge| edge.probability));
            let shift = own.discount * graph.measure.of(&values, &chances) + margin;
            (change, shifts[future]) = (change.max((shift - shifts[future]).abs()), shift);
            budget.work += (40 + 4 * values.len()) as f64;
        }
        if change <= margin {
            return Some(shifts);
        }
        if budget.is_spent() {
            break;
        }
    }
    None
}
