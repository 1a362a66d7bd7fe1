//! A feasible non-anticipative policy, built down the tree.
//!
//! At each shared node one scenario, with the earlier decisions fixed, finds the feasible
//! decision nearest to the bundle's average. At the leaves each scenario solves for the rest.
//! A scenario that finds itself infeasible takes over the node above it, which is decided again.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;

use super::View;
use super::forecast::{Forecast, growing, spread};
use crate::oracle::{Answer, Call, Kind, Outcome};
use crate::{Error, Result};

/// How much stiffer than a step's the pull towards the average is.
const STIFFNESS: f64 = 30.0;
/// How often one node may be decided again.
const MOST_RETRIES: u8 = 12;

#[derive(Clone, Debug)]
pub struct Policy {
    /// Scenarios × listed variables.
    pub x: Vec<f64>,
    pub costs: Vec<f64>,
    pub objective: f64,
    /// The size of the objective's terms.
    pub magnitude: f64,
}

#[derive(Default)]
pub(super) struct Builder {
    /// The scenario that last objected to each node, and so decides it from then on.
    witnesses: HashMap<usize, usize>,
    turn: usize,
}

/// A node that is ready to be decided, and the scenario to do it.
#[derive(Clone, Copy)]
struct Task {
    stage: usize,
    scenario: usize,
}

struct Draft<'a> {
    view: View<'a>,
    kind: Kind,
    /// A node vector: the targets, replaced by the decisions as they are made.
    nodes: Vec<f64>,
    decided: Vec<bool>,
    retries: Vec<u8>,
    policy: Policy,
    magnitudes: Vec<f64>,
    /// Scenarios that do not count, and whose own cost has no least value.
    costless: Vec<bool>,
    work: f64,
    solves_left: usize,
}

impl Builder {
    /// Returns the policy and the work. There is none if it looks set to cost more than `goal`.
    pub fn build(&mut self, view: View, goal: f64) -> Result<(Option<Policy>, f64)> {
        self.follow(view, Kind::Policy, view.residuals.consensus.clone(), goal)
    }

    pub fn follow(
        &mut self,
        view: View,
        kind: Kind,
        targets: Vec<f64>,
        goal: f64,
    ) -> Result<(Option<Policy>, f64)> {
        let sharing = &view.state.sharing;
        let (scenarios, nodes) = (sharing.scenarios(), sharing.tree.node_count());
        let (x, costs) = (vec![0.0; scenarios * sharing.listed()], vec![0.0; scenarios]);
        let mut draft = Draft {
            view,
            kind,
            nodes: targets,
            decided: vec![false; nodes + scenarios],
            retries: vec![0; nodes],
            policy: Policy { x, costs, objective: 0.0, magnitude: 0.0 },
            magnitudes: vec![0.0; scenarios],
            costless: vec![false; scenarios],
            work: 0.0,
            solves_left: 100 + 4 * (nodes + scenarios),
        };
        self.turn += 1;
        let mut order = spread(scenarios, self.turn);
        let objectors: HashSet<usize> = self.witnesses.values().copied().collect();
        order.sort_by_key(|scenario| !objectors.contains(scenario));
        let (mut reached, mut forecast) = (0, Forecast::default());
        for piece in growing(&order, view.team.breadth()) {
            reached += piece.len();
            if !self.complete(&mut draft, &order[..reached])? {
                return Ok((None, draft.work));
            }
            piece.iter().for_each(|&scenario| forecast.add(view, scenario, draft.regret(scenario)));
            if reached < scenarios
                && goal.is_finite()
                && forecast.passes(goal - view.residuals.estimate)
            {
                return Ok((None, draft.work));
            }
        }
        let work = draft.work;
        Ok((Some(draft.finish()), work))
    }

    /// Decides all that lies on these scenarios' paths, and returns whether that succeeded.
    fn complete(&mut self, draft: &mut Draft, scenarios: &[usize]) -> Result<bool> {
        loop {
            let tasks = self.ready(draft, scenarios);
            if tasks.is_empty() {
                return Ok(true);
            }
            let mut objections = Vec::new();
            for (&task, answer) in tasks.iter().zip(&draft.ask(&tasks)?) {
                if !draft.accept(task, answer)? {
                    objections.push(task);
                }
            }
            draft.solves_left = draft.solves_left.saturating_sub(tasks.len());
            if draft.solves_left == 0 || !objections.iter().all(|&task| self.object(draft, task)) {
                return Ok(false);
            }
        }
    }

    /// The first undecided node, or leaf, of each of these scenarios.
    fn ready(&self, draft: &Draft, scenarios: &[usize]) -> Vec<Task> {
        let sharing = &draft.view.state.sharing;
        let (tree, masses) = (&sharing.tree, sharing.masses());
        let (mut tasks, mut listed) = (Vec::new(), vec![false; draft.decided.len()]);
        for &scenario in scenarios {
            let is_open = |&stage: &usize| {
                let task = Task { stage, scenario };
                let is_empty = stage < sharing.depth(scenario) && sharing.stage(stage).is_empty();
                !is_empty && !draft.decided[draft.slot(task)]
            };
            let Some(stage) = (0..=sharing.depth(scenario)).find(is_open) else { continue };
            let slot = draft.slot(Task { stage, scenario });
            if std::mem::replace(&mut listed[slot], true) {
                continue;
            }
            let likeliest = || {
                tree.bundle(slot).iter().copied().max_by(|&a, &b| masses[a].total_cmp(&masses[b]))
            };
            let decider = (slot < tree.node_count())
                .then(|| self.witnesses.get(&slot).copied().or_else(likeliest));
            tasks.push(Task { stage, scenario: decider.flatten().unwrap_or(scenario) });
        }

        tasks
    }

    /// Reopens the nearest node above a scenario that is infeasible. False if there is no hope.
    fn object(&mut self, draft: &mut Draft, task: Task) -> bool {
        let sharing = &draft.view.state.sharing;
        let Some(stage) = (0..task.stage).rfind(|&stage| !sharing.stage(stage).is_empty()) else {
            return false;
        };
        let node = sharing.tree.path(task.scenario)[stage];
        if !draft.decided[node] {
            return true;
        }
        for &scenario in sharing.tree.bundle(node) {
            for stage in stage..=sharing.depth(scenario) {
                let slot = draft.slot(Task { stage, scenario });
                draft.decided[slot] = false;
            }
        }
        self.witnesses.insert(node, task.scenario);
        draft.retries[node] += 1;
        draft.retries[node] <= MOST_RETRIES
    }
}

impl Draft<'_> {
    /// A shared node's number, or after those, one for all that a scenario decides alone.
    fn slot(&self, Task { stage, scenario }: Task) -> usize {
        let sharing = &self.view.state.sharing;
        match stage < sharing.depth(scenario) {
            true => sharing.tree.path(scenario)[stage],
            false => sharing.tree.node_count() + scenario,
        }
    }

    fn ask(&mut self, tasks: &[Task]) -> Result<Vec<Answer>> {
        let scenarios: Vec<usize> = tasks.iter().map(|task| task.scenario).collect();
        let answers = Mutex::new(vec![Answer::default(); tasks.len()]);
        self.view.team.each(
            &scenarios,
            |place, call, _| self.prepare(tasks[place], call),
            |place, call, _| {
                let mut answer = call.answer.clone();
                if answer.outcome == Outcome::Solved && call.require_solved().is_err() {
                    answer.outcome = Outcome::Failed;
                }
                answers.lock()[place] = answer;
                Ok(())
            },
        )?;
        Ok(answers.into_inner())
    }

    fn prepare(&self, task: Task, call: &mut Call) {
        let (Task { stage, scenario }, View { state, now, .. }) = (task, self.view);
        let sharing = &state.sharing;
        let accuracy = self.view.accuracy.min(1e-9);
        call.reset(scenario, self.kind, 0.0, accuracy);
        sharing.gather(scenario, &self.nodes, &mut call.fixed);
        if stage == sharing.depth(scenario) {
            call.scale = if self.costless[scenario] || state.ignores_costs() { 0.0 } else { 1.0 };
            call.wanted = sharing.listed();
            return;
        }
        let span = sharing.stage(stage);
        call.center.extend(&call.fixed);
        call.fixed.truncate(span.start);
        call.wanted = span.end;
        sharing.gather(scenario, &now.weights, &mut call.weight);
        call.weight.iter_mut().for_each(|weight| *weight *= STIFFNESS);
        if self.retries[self.slot(task)] > 0 {
            call.weight[span.end..].iter_mut().for_each(|weight| *weight *= 1e-3);
        }
        if self.kind == Kind::Policy {
            call.scale = state.cost_scale(scenario);
            call.linear.extend(&now.slope[sharing.span(scenario)]);
        }
    }

    /// False if the scenario objects to the decisions above it.
    fn accept(&mut self, task: Task, answer: &Answer) -> Result<bool> {
        let (Task { stage, scenario }, sharing) = (task, &self.view.state.sharing);
        let (slot, is_leaf) = (self.slot(task), stage == sharing.depth(scenario));
        self.work += answer.work;
        match answer.outcome {
            Outcome::Solved if is_leaf => {
                let row = &mut self.policy.x[scenario * answer.y.len()..][..answer.y.len()];
                row.copy_from_slice(&answer.y);
                sharing
                    .segments(scenario)
                    .for_each(|s| row[s.own].copy_from_slice(&self.nodes[s.shared]));
                (self.policy.costs[scenario], self.magnitudes[scenario]) =
                    (answer.cost, answer.magnitude);
            }
            Outcome::Solved => {
                self.nodes[sharing.node(slot)].copy_from_slice(&answer.y[sharing.stage(stage)])
            }
            Outcome::Unbounded
                if is_leaf && self.kind == Kind::Policy && !self.costless[scenario] =>
            {
                self.costless[scenario] = true;
                return match self.view.state.cost_scale(scenario) > 0.0 {
                    true => Err(Error::Unbounded(scenario)),
                    false => Ok(true),
                };
            }
            _ => return Ok(false),
        }
        self.decided[slot] = true;
        Ok(true)
    }

    /// What a decided scenario costs above its latest step, with the difference priced in.
    fn regret(&self, scenario: usize) -> f64 {
        let View { state, now, .. } = self.view;
        let x = &self.policy.x[scenario * state.sharing.listed()..];
        let priced: f64 = state
            .sharing
            .span(scenario)
            .zip(x)
            .map(|(own, x)| now.slope[own] * (x - now.y[own]))
            .sum();
        state.cost_scale(scenario) * (self.policy.costs[scenario] - now.costs[scenario]) + priced
    }

    fn finish(mut self) -> Policy {
        let probabilities = self.view.state.sharing.tree.probabilities();
        let expected = |values: &[f64]| probabilities.iter().zip(values).map(|(p, v)| p * v).sum();
        self.policy.objective = expected(&self.policy.costs);
        self.policy.magnitude = expected(&self.magnitudes);
        self.policy
    }
}
