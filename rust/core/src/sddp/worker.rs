//! One thread's passes. A pass advances a node at a time, so it can pause anywhere.

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::boxes::Confinement;
use super::cuts::{Cause, Cut};
use super::graph::{Graph, ROOT, pick};
use super::node::{Answer, Context, Node, Workspace};
use super::parameters::*;
use super::pool::Pools;
use crate::linalg::dense;
use crate::{Error, Result};

/// A state at which a future is to get a cut.
#[derive(Clone)]
pub(super) struct Trial {
    pub future: usize,
    pub state: Vec<f64>,
}

/// What all workers have in common.
#[derive(Clone, Copy)]
pub(super) struct Shared<'a> {
    pub graph: &'a Graph,
    pub pools: &'a Pools,
    pub cx: Context<'a>,
    /// How finely the backward pass tells outcomes apart.
    pub level: usize,
}

pub(super) enum Event {
    /// With the discounted cost of its forward path, or ∞ if it had no whole one.
    Pass(f64),
    Infeasible(Cause),
    /// At this node.
    Unbounded(usize),
}

pub(super) struct Worker {
    nodes: Vec<Option<Box<Node>>>,
    /// The memory that is left for keeping more of them.
    room: usize,
    pub space: Workspace,
    rng: Pcg64Mcg,
    /// The forward pass pushes these, and the backward pass pops them.
    pub trials: Vec<Trial>,
    /// The steps that the forward pass may still take.
    ahead: usize,
    cost: f64,
    factor: f64,
    /// Whether the forward pass takes all outcomes as equally likely.
    explores: bool,
    /// The chance that it takes the costliest one, which is known by future from the latest cut.
    stress: f64,
    costliest: Vec<Option<usize>>,
    /// The feasibility cuts in a row that added nothing.
    repeats: usize,
    boxes: Vec<Confinement>,
    /// By future: the risk-adjusted probabilities of its latest cut, if it has all the outcomes.
    weights: Vec<Vec<f64>>,
    /// The latest state to reach each node.
    pub arrivals: Vec<Vec<f64>>,
    pub cuts_added: u64,
}

impl Worker {
    pub fn new(graph: &Graph, seed: u64, room: usize) -> Self {
        Self {
            nodes: graph.stages.iter().map(|_| None).collect(),
            room,
            space: Workspace::default(),
            rng: Pcg64Mcg::seed_from_u64(seed),
            trials: Vec::new(),
            ahead: 0,
            cost: 0.0,
            factor: 1.0,
            explores: false,
            stress: 0.0,
            costliest: vec![None; graph.futures.len()],
            repeats: 0,
            boxes: vec![Confinement::default(); graph.stages.len()],
            weights: vec![Vec::new(); graph.futures.len()],
            arrivals: vec![graph.initial.clone(); graph.stages.len()],
            cuts_added: 0,
        }
    }

    /// The next pass goes backward through these, from the last.
    pub fn revisit(&mut self, graph: &Graph, trials: Vec<Trial>) {
        if self.trials.is_empty() {
            self.trials.push(Trial { future: ROOT, state: graph.initial.clone() });
            self.cost = f64::INFINITY;
        }
        self.trials.extend(trials);
        self.ahead = 0;
    }

    pub fn step(&mut self, shared: Shared) -> Result<Option<Event>> {
        shared.cx.stop.check()?;
        let Some(trial) = self.trials.last().cloned() else {
            self.trials.push(Trial { future: ROOT, state: shared.graph.initial.clone() });
            (self.cost, self.factor) = (0.0, shared.graph.futures[ROOT].discount);
            let is_stressed = self.rng.random_bool(STRESSED_PASSES);
            self.stress = if is_stressed { self.rng.random_range(0.5..1.0) } else { 0.0 };
            self.explores = false;
            self.ahead = match shared.graph.is_cyclic {
                true => LONGEST_PATH.max(shared.graph.stages.len()),
                false => DETOURS * shared.graph.stages.len(),
            };
            return Ok(None);
        };
        if self.ahead > 0 {
            self.ahead -= 1;
            return self.forward(shared, &trial);
        }
        let event = self.backward(shared, &trial)?;
        Ok(event.or(self.trials.is_empty().then_some(Event::Pass(self.cost))))
    }

    fn forward(&mut self, shared: Shared, trial: &Trial) -> Result<Option<Event>> {
        let Shared { graph, pools, cx, .. } = shared;
        let (index, outcome) = self.draw(graph, trial.future);
        let (stage, future) = (&graph.stages[index], graph.future_of[index]);
        let cuts = (!graph.is_last(index)).then(|| pools.cuts(future));
        let mut node = self.take(graph, index);
        node.enter(stage, &trial.state, cuts.as_deref());
        node.observe(stage, stage.outcomes().row(outcome));
        let answer = node.solve(stage, cuts.as_deref(), cx, &mut self.space);
        let mut event = None;
        match answer.map_err(|error| node.failure(error, index))? {
            Answer::Infeasible(cut, cause) => {
                // The stage before decides again, under the new cut.
                let cause = Cause { node: index, outcome, ..cause };
                event = self.cut_off(shared, trial, cut, cause)?;
                self.trials.pop();
                self.cost = f64::INFINITY;
            }
            Answer::Solved(_) => {
                let discount = graph.futures[future].discount;
                let survival = if graph.is_cyclic { discount.max(LEAST_SURVIVAL) } else { 1.0 };
                self.cost += self.factor * node.cost(&self.space).0;
                self.factor *= discount / survival;
                if cuts.is_some() {
                    self.trials.push(Trial { future, state: checked(node.state(&self.space))? });
                }
                if cuts.is_none() || self.rng.random::<f64>() > survival {
                    self.ahead = 0;
                }
            }
        }
        self.keep(index, node);
        Ok(event)
    }

    /// A child and its outcome. Under risk the bound depends most on the outcomes that the measure
    /// weighs up, so some draws follow those weights.
    fn draw(&mut self, graph: &Graph, future: usize) -> (usize, usize) {
        let (edges, weights) = (&graph.futures[future].edges, &self.weights[future]);
        if self.explores {
            let child = edges[self.rng.random_range(..edges.len())].child;
            return (child, self.rng.random_range(..graph.stages[child].outcomes().len()));
        }
        let mut place = match self.costliest[future] {
            Some(place) if self.rng.random_bool(self.stress) => place,
            _ if !weights.is_empty() && self.rng.random_bool(AVERSE_DRAWS) => {
                pick(weights.iter().copied(), &mut self.rng)
            }
            _ => return graph.draw(future, &mut self.rng),
        };
        for edge in edges {
            match place.checked_sub(graph.stages[edge.child].outcomes().len()) {
                Some(rest) => place = rest,
                None => return (edge.child, place),
            }
        }
        graph.draw(future, &mut self.rng)
    }

    /// Solves every child under every outcome, for a cut. Where a child has no bound yet, its own
    /// future goes first, and the trial waits.
    fn backward(&mut self, shared: Shared, trial: &Trial) -> Result<Option<Event>> {
        let Shared { graph, pools, cx, level } = shared;
        let (own, states) = (&graph.futures[trial.future], graph.states());
        let (mut values, mut slopes, mut starts) = (Vec::new(), Vec::new(), Vec::new());
        let mut worst: Option<(Cut, Cause)> = None;
        for index in own.edges.iter().map(|edge| edge.child) {
            let (stage, future) = (&graph.stages[index], graph.future_of[index]);
            let cuts = (!graph.is_last(index)).then(|| pools.cuts(future));
            let (mut node, start) = (self.take(graph, index), values.len());
            let outcomes = stage.at_level(level);
            starts.push(start);
            values.resize(start + outcomes.len(), 0.0);
            slopes.resize(values.len() * states, 0.0);
            node.enter(stage, &trial.state, cuts.as_deref());
            self.arrivals[index].clone_from(&trial.state);
            for &outcome in &outcomes.order {
                cx.stop.check()?;
                node.observe(stage, outcomes.row(outcome));
                let answer = node.solve(stage, cuts.as_deref(), cx, &mut self.space);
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
                        return self.backward(Shared { level: usize::MAX, ..shared }, trial);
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
        self.trials.pop();
        if let Some((cut, cause)) = worst {
            return self.cut_off(shared, trial, cut, cause);
        }
        if level == usize::MAX {
            self.costliest[trial.future] =
                (0..values.len()).max_by(|&a, &b| values[a].total_cmp(&values[b]));
        }
        let (worst_first, mut weights) = (graph.measure.worst_first(&values), Vec::new());
        for &served in &own.served {
            let future = &graph.futures[served];
            weights.clear();
            weights.resize(values.len(), 0.0);
            for edge in &future.edges {
                let place = own.edges.partition_point(|other| other.child < edge.child);
                let chances = &graph.stages[edge.child].at_level(level).probabilities;
                dense::add(
                    &mut weights[starts[place]..][..chances.len()],
                    edge.probability,
                    chances,
                );
            }
            graph.measure.reweigh(&mut weights, &worst_first);
            let mut slope = vec![0.0; states];
            for (k, weight) in weights.iter().enumerate().filter(|(_, weight)| **weight > 0.0) {
                dense::add(&mut slope, future.discount * weight, &slopes[k * states..]);
            }
            let value = future.discount * dense::dot(&weights, &values);
            self.add(
                pools,
                served,
                &Cut::through(value, slope, &trial.state, false),
                Cause::default(),
            );
            self.space.scratch.work += weights.len() * (states + 4);
            if served == trial.future && !worst_first.is_empty() && level == usize::MAX {
                self.weights[served].clone_from(&weights);
            }
        }
        Ok(None)
    }

    /// Adds a feasibility cut to every future that the trial serves and that may reach its cause.
    fn cut_off(
        &mut self,
        shared: Shared,
        trial: &Trial,
        cut: Cut,
        cause: Cause,
    ) -> Result<Option<Event>> {
        let before = self.cuts_added;
        for &served in &shared.graph.futures[trial.future].served {
            if shared.graph.futures[served].edges.iter().any(|edge| edge.child == cause.node) {
                self.add(shared.pools, served, &cut, cause.clone());
            }
        }
        self.repeats = if self.cuts_added > before { 0 } else { self.repeats + 1 };
        if self.repeats > MOST_REPEATS {
            let error = Error::Solve("a feasibility cut does not move the state".into());
            return Err(self.take(shared.graph, cause.node).failure(error, cause.node));
        }
        Ok((trial.future == ROOT).then_some(Event::Infeasible(cause)))
    }

    fn add(&mut self, pools: &Pools, future: usize, cut: &Cut, cause: Cause) {
        let (is_new, work) = pools.add(future, cut, cause);
        self.cuts_added += u64::from(is_new);
        self.space.scratch.work += work;
    }

    /// Of a child that has no bound yet: its future goes first. One that is unbounded needs a whole
    /// pass from the edge of its box, since what holds it back may lie stages later.
    fn descend(&mut self, shared: Shared, index: usize, node: &Node) -> Result<Option<Event>> {
        let (graph, state) = (shared.graph, checked(node.state(&self.space))?);
        let objective = node.cost(&self.space).0 + node.values(&self.space)[state.len()];
        if !graph.is_last(index) {
            self.trials.push(Trial { future: graph.future_of[index], state });
            self.ahead = if node.is_open { 0 } else { DETOURS * graph.stages.len() };
            (self.explores, self.cost) = (true, f64::INFINITY);
        }
        let is_unbounded = !node.is_open
            && self.boxes[index]
                .note(objective, graph.states())
                .map_err(|e| node.failure(e, index))?;
        Ok(is_unbounded.then_some(Event::Unbounded(index)))
    }

    fn take(&mut self, graph: &Graph, index: usize) -> Box<Node> {
        let kept = self.nodes[index].take();
        self.room += kept.as_ref().map_or(0, |node| node.bytes());
        let mut node = kept.unwrap_or_else(|| Box::new(Node::new(&graph.stages[index])));
        node.box_size = self.boxes[index].size;
        node
    }

    fn keep(&mut self, index: usize, node: Box<Node>) {
        if let Some(room) = self.room.checked_sub(node.bytes()) {
            (self.room, self.nodes[index]) = (room, Some(node));
        }
    }
}

fn checked(state: Vec<f64>) -> Result<Vec<f64>> {
    match state.iter().all(|x| x.abs() < LARGEST_STATE) {
        true => Ok(state),
        false => Err(Error::Model("a state grows without limit; give the states bounds".into())),
    }
}
