//! One thread's passes. A pass advances a node at a time, so it can pause anywhere.

mod backward;
mod integer;
mod prices;

use std::sync::Arc;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::boxes::Confinement;
use super::cuts::{Cause, Cut, Cuts};
use super::graph::{Graph, ROOT, pick};
use super::node::{Answer, Context, Failure, Looseness, Node, Workspace};
use super::parameters::*;
use super::pool::Pools;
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
    pub looseness: Looseness,
}

impl Shared<'_> {
    fn cuts_after(&self, node: usize) -> Option<Arc<Cuts>> {
        (!self.graph.is_last(node)).then(|| self.pools.cuts(self.graph.future_of[node]))
    }
}

/// For each outcome of each of a future's children, a cut's value and slope at a trial.
struct Supports {
    values: Vec<f64>,
    slopes: Vec<f64>,
}

pub(super) enum Event {
    /// With the discounted cost of its forward path, or ∞ if it had no whole one.
    Pass(f64),
    Infeasible(Cause),
    /// At this node.
    Unbounded(usize),
}

#[derive(Default)]
struct Pass {
    /// The forward pass pushes these, and the backward pass pops them.
    trials: Vec<Trial>,
    /// The steps that the forward pass may still take.
    ahead: usize,
    cost: f64,
    factor: f64,
    /// Whether the forward pass takes all outcomes as equally likely.
    explores: bool,
    /// The chance that it takes the costliest one.
    stress: f64,
}

pub(super) struct Worker {
    nodes: Vec<Option<Box<Node>>>,
    /// The memory that is left for keeping more of them.
    room: usize,
    pub space: Workspace,
    rng: Pcg64Mcg,
    pass: Pass,
    /// By future: the place of its costliest outcome, at the latest cut.
    costliest: Vec<Option<usize>>,
    /// The feasibility cuts in a row that added nothing.
    repeats: usize,
    boxes: Vec<Confinement>,
    /// By future: the risk-adjusted probabilities of its latest cut, if it has all the outcomes.
    weights: Vec<Vec<f64>>,
    /// By future, with integers: how far the relaxations' cuts were lately from exact.
    shortfalls: Vec<f64>,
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
            pass: Pass::default(),
            costliest: vec![None; graph.futures.len()],
            repeats: 0,
            boxes: vec![Confinement::default(); graph.stages.len()],
            weights: vec![Vec::new(); graph.futures.len()],
            shortfalls: vec![f64::INFINITY; graph.futures.len()],
            arrivals: vec![graph.initial.clone(); graph.stages.len()],
            cuts_added: 0,
        }
    }

    /// The next pass goes backward through these, from the last.
    pub fn revisit(&mut self, graph: &Graph, trials: Vec<Trial>) {
        if self.pass.trials.is_empty() {
            self.pass.trials.push(Trial { future: ROOT, state: graph.initial.clone() });
            self.pass.cost = f64::INFINITY;
        }
        self.pass.trials.extend(trials);
        self.pass.ahead = 0;
    }

    pub fn step(&mut self, shared: Shared) -> Result<Option<Event>> {
        shared.cx.stop.check()?;
        self.space.looseness = shared.looseness;
        let Some(trial) = self.pass.trials.last().cloned() else {
            self.pass.trials.push(Trial { future: ROOT, state: shared.graph.initial.clone() });
            (self.pass.cost, self.pass.factor) = (0.0, shared.graph.futures[ROOT].discount);
            let is_stressed = self.rng.random_bool(STRESSED_PASSES);
            self.pass.stress = if is_stressed { self.rng.random_range(0.5..1.0) } else { 0.0 };
            self.pass.explores = false;
            self.pass.ahead = match shared.graph.is_cyclic {
                true => LONGEST_PATH.max(shared.graph.stages.len()),
                false => DETOURS * shared.graph.stages.len(),
            };
            return Ok(None);
        };
        if self.pass.ahead > 0 {
            self.pass.ahead -= 1;
            return self.forward(shared, &trial);
        }
        let event = self.backward(shared, &trial)?;
        Ok(event.or(self.pass.trials.is_empty().then_some(Event::Pass(self.pass.cost))))
    }

    /// Does something else, which leaves the pass under way and the counts as they are.
    pub fn aside<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> (T, Workspace) {
        let (pass, space) = (std::mem::take(&mut self.pass), std::mem::take(&mut self.space));
        let found = work(self);
        self.pass = pass;
        (found, std::mem::replace(&mut self.space, space))
    }

    /// The states of so many forward passes.
    pub fn explore(&mut self, shared: Shared, paths: usize) -> Result<Vec<Trial>> {
        let mut trials = Vec::new();
        for _ in 0..paths {
            self.step(shared)?;
            while self.pass.ahead > 0 && !self.pass.trials.is_empty() {
                self.step(shared)?;
            }
            trials.append(&mut self.pass.trials);
        }
        Ok(trials)
    }

    /// At a state that no path has led to, so that a failure there is no cause for concern.
    pub fn cut_at(&mut self, shared: Shared, trial: &Trial) -> Result<()> {
        match self.backward(shared, trial) {
            Err(Error::Foreign(inner)) if inner.is::<Failure>() => Ok(()),
            other => other.map(drop),
        }
    }

    fn forward(&mut self, shared: Shared, trial: &Trial) -> Result<Option<Event>> {
        let Shared { graph, cx, .. } = shared;
        let (index, outcome) = self.draw(graph, trial.future);
        let (stage, future) = (&graph.stages[index], graph.future_of[index]);
        let cuts = shared.cuts_after(index);
        let mut node = self.take(graph, index);
        node.enter(stage, &trial.state, cuts.as_deref());
        node.observe(stage, stage.outcomes().row(outcome));
        let answer = node.solve(stage, cuts.as_deref(), cx, &mut self.space);
        let refusal = answer.and_then(|answer| match answer {
            Answer::Infeasible(cut, cause) => {
                Ok(Some(Some((cut, Cause { node: index, outcome, ..cause }))))
            }
            Answer::Solved(bound) => {
                let found = node.branch(stage, cuts.as_deref(), bound, cx, &mut self.space)?;
                Ok(found.is_none().then_some(None))
            }
        });
        if let Some(known) = refusal.map_err(|error| node.failure(error, index))? {
            self.keep(index, node);
            return self.step_back(shared, trial, (index, outcome), known);
        }
        let discount = graph.futures[future].discount;
        let survival = if graph.is_cyclic { discount.max(LEAST_SURVIVAL) } else { 1.0 };
        self.pass.cost += self.pass.factor * node.cost(&self.space).0;
        self.pass.factor *= discount / survival;
        if cuts.is_some() {
            self.pass.trials.push(Trial { future, state: checked(node.state(&self.space))? });
        }
        if cuts.is_none() || self.rng.random::<f64>() > survival {
            self.pass.ahead = 0;
        }
        self.keep(index, node);
        Ok(None)
    }

    /// From an infeasible child: the stage before decides again, under a new cut. If only integers
    /// fail and no cut is found, the path ends.
    fn step_back(
        &mut self,
        shared: Shared,
        trial: &Trial,
        branch: (usize, usize),
        known: Option<(Cut, Cause)>,
    ) -> Result<Option<Event>> {
        self.pass.cost = f64::INFINITY;
        let found = if known.is_some() { known } else { self.separate(shared, branch, trial)? };
        let Some((cut, cause)) = found else {
            self.pass.ahead = 0;
            return Ok(None);
        };
        self.pass.trials.pop();
        self.cut_off(shared, trial, cut, cause)
    }

    /// A child and its outcome. Under risk the bound depends most on the outcomes that the measure
    /// weighs up, so some draws follow those weights.
    fn draw(&mut self, graph: &Graph, future: usize) -> (usize, usize) {
        let (edges, weights) = (&graph.futures[future].edges, &self.weights[future]);
        if self.pass.explores {
            let child = edges[self.rng.random_range(..edges.len())].child;
            return (child, self.rng.random_range(..graph.stages[child].outcomes().len()));
        }
        let mut place = match self.costliest[future] {
            Some(place) if self.rng.random_bool(self.pass.stress) => place,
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
