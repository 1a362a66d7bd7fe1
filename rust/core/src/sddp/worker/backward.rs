//! A step of the backward pass: the cuts at one state.

use super::integer::flatten;
use super::{Event, Shared, Supports, Trial, Worker, checked};
use crate::linalg::dense;
use crate::sddp::cuts::{Cause, Cut};
use crate::sddp::graph::{Future, ROOT};
use crate::sddp::node::{Answer, Node};
use crate::sddp::parameters::{DETOURS, MOST_REPEATS};
use crate::sddp::pool::Pools;
use crate::{Error, Result};

impl Worker {
    /// Solves every child under every outcome, for a cut. Where a child has no bound yet, its own
    /// future goes first, and the trial waits.
    pub(super) fn backward(&mut self, shared: Shared, trial: &Trial) -> Result<Option<Event>> {
        self.solve_children(shared, trial, shared.graph.solved_for(trial.future))
    }

    /// Those of the trial's future, or of its layer. That gives way to the future at any trouble,
    /// which may come from a child that the state never meets.
    fn solve_children(
        &mut self,
        shared: Shared,
        trial: &Trial,
        own: &Future,
    ) -> Result<Option<Event>> {
        let Shared { graph, pools, cx, level, .. } = shared;
        let (future, states) = (&graph.futures[trial.future], graph.states());
        let (mut values, mut slopes) = (Vec::new(), Vec::new());
        let mut worst: Option<(Cut, Cause)> = None;
        for index in own.edges.iter().map(|edge| edge.child) {
            let stage = &graph.stages[index];
            let cuts = shared.cuts_after(index);
            let (mut node, start) = (self.take(graph, index), values.len());
            let outcomes = stage.at_level(level);
            values.resize(start + outcomes.len(), 0.0);
            slopes.resize(values.len() * states, 0.0);
            node.enter(stage, &trial.state, cuts.as_deref());
            self.arrivals[index].clone_from(&trial.state);
            for &outcome in &outcomes.order {
                cx.stop.check()?;
                node.observe(stage, outcomes.row(outcome));
                let answer = node.solve(stage, cuts.as_deref(), cx, &mut self.space);
                let is_plain = matches!(answer, Ok(Answer::Solved(bound)) if bound.is_finite());
                if !is_plain && !std::ptr::eq(own, future) {
                    self.keep(index, node);
                    return self.solve_children(shared, trial, future);
                }
                match answer.map_err(|error| node.failure(error, index))? {
                    Answer::Solved(f64::NEG_INFINITY) if worst.is_none() => {
                        let event = self.descend(shared, index, &node);
                        self.keep(index, node);
                        return event;
                    }
                    Answer::Solved(bound) => {
                        values[start + outcome] = bound;
                        let slope = &node.reduced(&self.space)[stage.incoming()];
                        slopes[(start + outcome) * states..][..states].copy_from_slice(slope);
                    }
                    Answer::Infeasible(..) if outcomes.len() < stage.outcomes().len() => {
                        self.keep(index, node);
                        return self.solve_children(
                            Shared { level: usize::MAX, ..shared },
                            trial,
                            own,
                        );
                    }
                    Answer::Infeasible(cut, cause) => {
                        let violation = cut.at(&trial.state);
                        if worst.as_ref().is_none_or(|own| own.0.at(&trial.state) < violation) {
                            worst = Some((cut, Cause { node: index, outcome, ..cause }));
                        }
                    }
                }
            }
            self.keep(index, node);
        }
        self.pass.trials.pop();
        if let Some((cut, cause)) = worst {
            return self.cut_off(shared, trial, cut, cause);
        }
        if level == usize::MAX {
            let values = graph.part_of(own, trial.future, &values);
            self.costliest[trial.future] =
                (0..values.len()).max_by(|&a, &b| values[a].total_cmp(&values[b]));
        }
        let supports = Supports { values, slopes };
        let has_integers = own.edges.iter().any(|edge| graph.stages[edge.child].has_integers());
        let before = has_integers.then(|| pools.cuts(trial.future).optimality.best(&trial.state));
        self.add_cuts(shared, trial, &supports, (own, &own.served))?;
        match before.filter(|_| level == usize::MAX) {
            Some(before) => self.strengthen(shared, trial, supports, before),
            None => Ok(None),
        }
    }

    /// One for each future that is served.
    pub(super) fn add_cuts(
        &mut self,
        shared: Shared,
        trial: &Trial,
        supports: &Supports,
        (solved, served): (&Future, &[usize]),
    ) -> Result<()> {
        let (Shared { graph, pools, level, .. }, Supports { values, slopes }) = (shared, supports);
        let (worst_first, states) = (graph.measure.worst_first(values), graph.states());
        for &served in served {
            let future = &graph.futures[served];
            let mut weights = graph.chances(solved, served, level);
            graph.measure.reweigh(&mut weights, &worst_first);
            let mut slope = vec![0.0; states];
            for (k, weight) in weights.iter().enumerate().filter(|(_, weight)| **weight > 0.0) {
                dense::add(&mut slope, future.discount * weight, &slopes[k * states..]);
            }
            let value = future.discount * dense::dot(&weights, values);
            if graph.has_integers() {
                let known = &pools.cuts(served).optimality;
                flatten(&mut slope, value, &trial.state, &graph.leaving[served], known);
            }
            self.add(
                pools,
                served,
                &Cut::through(value, slope, &trial.state, false),
                Cause::default(),
            )?;
            self.space.scratch.work += weights.len() * (states + 4);
            if served == trial.future && !worst_first.is_empty() && level == usize::MAX {
                self.weights[served] = graph.part_of(solved, served, &weights);
            }
        }
        Ok(())
    }

    /// Adds a feasibility cut to every future that the trial serves and that may reach its cause.
    pub(super) fn cut_off(
        &mut self,
        shared: Shared,
        trial: &Trial,
        cut: Cut,
        cause: Cause,
    ) -> Result<Option<Event>> {
        let before = self.cuts_added;
        for &served in &shared.graph.futures[trial.future].served {
            if shared.graph.futures[served].edges.iter().any(|edge| edge.child == cause.node) {
                self.add(shared.pools, served, &cut, cause.clone())?;
            }
        }
        self.repeats = if self.cuts_added > before { 0 } else { self.repeats + 1 };
        if self.repeats > MOST_REPEATS {
            let error = Error::Solve("a feasibility cut does not move the state".into());
            return Err(self.take(shared.graph, cause.node).failure(error, cause.node));
        }
        Ok((trial.future == ROOT).then_some(Event::Infeasible(cause)))
    }

    fn add(&mut self, pools: &Pools, future: usize, cut: &Cut, cause: Cause) -> Result<()> {
        let (is_new, work) = pools.add(future, cut, cause)?;
        self.cuts_added += u64::from(is_new);
        self.space.scratch.work += work;
        Ok(())
    }

    /// Of a child that has no bound yet: its future goes first. One that is unbounded needs a whole
    /// pass from the edge of its box, since what holds it back may lie stages later.
    fn descend(&mut self, shared: Shared, index: usize, node: &Node) -> Result<Option<Event>> {
        let (graph, state) = (shared.graph, checked(node.state(&self.space))?);
        let objective = node.objective(&self.space);
        if !graph.is_last(index) {
            self.pass.trials.push(Trial { future: graph.future_of[index], state });
            self.pass.ahead = if node.is_open { 0 } else { DETOURS * graph.stages.len() };
            (self.pass.explores, self.pass.cost) = (true, f64::INFINITY);
        }
        let is_unbounded = !node.is_open
            && self.boxes[index]
                .note(objective, graph.states())
                .map_err(|e| node.failure(e, index))?;
        if is_unbounded && node.has_curved_ray(&graph.stages[index], &self.space) {
            return Err(node.failure(Error::Solve("no tangent bounds the program".into()), index));
        }
        Ok(is_unbounded.then_some(Event::Unbounded(index)))
    }
}
