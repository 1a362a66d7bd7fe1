//! What is known of every node, and the walk that decides a subtree and improves its cuts.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard, RwLock};
use rayon::prelude::*;

use super::cut::{Cut, GroupCut, Store};
use super::graph::{Edge, Graph};
use super::model::{Model, span};
use super::node::{Answer, Context, Counts, Solution, Workspace};
use super::parameters::*;
use super::policy::Decision;
use super::remote::{Remote, Request};
use crate::Result;
use crate::branching::MipSolver;
use crate::linalg::dense;
use crate::oracle::Backup;

/// A node's answer to a state.
#[derive(Clone, Default)]
pub(super) struct Evaluation {
    /// A feasible policy for its subtree, if one was found.
    pub decision: Option<Arc<Decision>>,
    pub cut: Option<Cut>,
    /// Whether that is a feasibility cut.
    pub is_infeasible: bool,
    /// The cut's slope in a leaf's data, where its duals hold for its siblings too.
    pub data_slope: Vec<(u32, f64)>,
}

#[derive(Default)]
struct Node {
    store: RwLock<Store>,
    /// A leaf's is only a basis.
    model: Mutex<Model>,
    /// By rounded state: the pass that made an evaluation, and the gap that it left.
    memo: Mutex<HashMap<Vec<u64>, (u64, f64, Evaluation)>>,
}

pub struct Subtrees {
    pub(super) graph: Graph,
    pub(super) backup: Option<Box<dyn Backup>>,
    pub(super) mip_solver: Option<Box<dyn MipSolver>>,
    /// If so, each row of a model remembers the slopes of the cuts that it is the sum of.
    pub(super) wants_duals: bool,
    nodes: Vec<Vec<Node>>,
    workspaces: Vec<CachePadded<Mutex<Workspace>>>,
    /// The most cuts that any node may keep.
    capacity: f64,
    /// Relaxed: both only count.
    pass: AtomicU64,
    pub(super) new_cuts: AtomicU64,
    /// Whether any node has a feasibility cut. Relaxed: a parent joins its children before it looks.
    has_refused: AtomicBool,
}

impl Subtrees {
    pub fn new(graph: Graph, threads: usize, backup: Option<Box<dyn Backup>>) -> Self {
        let stages = graph.stages.iter();
        let numbers: usize =
            stages.clone().map(|s| s.members.len() * (s.program.incoming + 1)).sum();
        let workspace = |_| Mutex::new(Workspace::new(graph.stages.len())).into();
        Self {
            nodes: stages.map(|s| s.members.iter().map(|_| Node::default()).collect()).collect(),
            workspaces: (0..threads.max(1)).map(workspace).collect(),
            capacity: (STORED_NUMBERS / numbers as f64).max(MIN_CUTS),
            pass: AtomicU64::new(0),
            new_cuts: AtomicU64::new(0),
            has_refused: AtomicBool::new(false),
            mip_solver: None,
            wants_duals: false,
            graph,
            backup,
        }
    }

    /// For the integer programs that are too hard for plain branch and bound.
    pub fn with_mip_solver(self, solver: Box<dyn MipSolver>) -> Self {
        Self { mip_solver: Some(solver), ..self }
    }

    /// It grows with every new cut and every wider box.
    pub(super) fn progress(&self) -> u64 {
        self.new_cuts.load(Relaxed) + self.counts().widened
    }

    /// As the nested method has left it.
    pub(super) fn model(&self, stage: usize, node: usize) -> Model {
        self.nodes[stage][node].model.lock().clone()
    }

    /// It must not be held across a parallel iterator, in which the thread may take other work.
    pub(super) fn workspace(&self) -> MutexGuard<'_, Workspace> {
        self.workspaces[rayon::current_thread_index().unwrap_or(0) % self.workspaces.len()].lock()
    }

    pub(super) fn counts(&self) -> Counts {
        self.workspaces.iter().map(|w| w.lock().counts).fold(Counts::default(), |a, b| Counts {
            solves: a.solves + b.solves,
            fallbacks: a.fallbacks + b.fallbacks,
            widened: a.widened + b.widened,
            blocked: a.blocked + b.blocked,
            work: a.work + b.work,
        })
    }

    pub(super) fn store(&self, stage: usize, node: usize) -> &RwLock<Store> {
        &self.nodes[stage][node].store
    }

    /// Evaluations from before this are used again only if they left no gap.
    pub(super) fn begin_pass(&self) {
        let ended = self.pass.fetch_add(1, Relaxed);
        for node in self.nodes[..self.nodes.len() - 1].iter().flatten() {
            node.memo.lock().retain(|_, (pass, ..)| *pass == ended);
        }
    }

    /// Keeps an evaluation's cut, if it says something new at this state.
    pub(super) fn record(
        &self,
        cx: Context,
        stage: usize,
        node: usize,
        state: &[f64],
        found: &Evaluation,
    ) {
        let (Some(cut), mut store) = (&found.cut, self.store(stage, node).write()) else { return };
        let value = cut.at(state);
        if found.is_infeasible {
            if !store.feasibility.iter().any(|known| known.covers(cut)) {
                store.feasibility.push(cut.clone());
                self.has_refused.store(true, Relaxed);
                self.new_cuts.fetch_add(1, Relaxed);
            }
        } else if store
            .highest(state)
            .is_none_or(|(known, _)| value - known > cx.slack + 1e-13 * value.abs())
        {
            store.insert(cut, self.is_nested().then_some(state), self.capacity_of(stage, node));
            self.new_cuts.fetch_add(1, Relaxed);
        }
    }

    /// Takes a cut of an earlier run.
    pub(super) fn adopt(&self, stage: usize, node: usize, cut: Cut, is_infeasible: bool) {
        let (mut store, unknown) =
            (self.store(stage, node).write(), vec![f64::NAN; cut.slope.len()]);
        if is_infeasible {
            store.feasibility.push(cut);
            self.has_refused.store(true, Relaxed);
        } else {
            store.insert(&cut, self.is_nested().then_some(&unknown), self.capacity_of(stage, node));
        }
    }

    fn is_nested(&self) -> bool {
        self.nodes.len() > 2
    }

    pub(super) fn capacity_of(&self, stage: usize, node: usize) -> usize {
        let own = &self.graph.stages[stage];
        let wanted = own.copies[node] * (CUTS_PER_NODE + own.program.incoming as f64);
        self.capacity.min(wanted) as usize
    }

    /// The stored feasibility cuts of these nodes that a state violates, each with its depth.
    pub(super) fn violated(&self, stage: usize, edges: &[Edge], state: &[f64]) -> Vec<(f64, Cut)> {
        let mut found = Vec::new();
        for edge in edges.iter().take_while(|_| self.has_refused.load(Relaxed)) {
            let store = self.store(stage, edge.child).read();
            let cuts =
                store.feasibility.iter().filter_map(|cut| Some((cut.violation(state)?, cut)));
            found.extend(
                cuts.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(depth, cut)| (depth, cut.clone())),
            );
        }
        found
    }

    /// Evaluates some nodes of one stage at one state.
    pub(super) fn evaluate(
        &self,
        cx: Context,
        stage: usize,
        edges: &[Edge],
        state: &[f64],
        remote: Option<&dyn Remote>,
    ) -> Result<Vec<Evaluation>> {
        let Some(remote) = remote else {
            return edges
                .par_iter()
                .map(|edge| self.visit(cx, stage, edge.child, state, None))
                .collect();
        };
        let found = Request::new(cx, state).send(self, remote, edges, cx.stop)?;
        edges
            .iter()
            .zip(&found)
            .for_each(|(edge, found)| self.record(cx, stage, edge.child, state, found));
        Ok(found)
    }

    /// Decides a node and all below it, and on the way back gives each a cut. `remote` takes the
    /// node's children.
    pub(super) fn visit(
        &self,
        cx: Context,
        stage: usize,
        node: usize,
        state: &[f64],
        remote: Option<&dyn Remote>,
    ) -> Result<Evaluation> {
        let (own, edges) = (&self.graph.stages[stage], self.graph.stages[stage].edges(node));
        if edges.is_empty() {
            return self.visit_leaf(cx, node, state);
        }
        let (key, memo) = (key_of(state), &self.nodes[stage][node].memo);
        let (now, allowed) =
            (self.pass.load(Relaxed), 2.0 * cx.slack * (self.nodes.len() - stage) as f64);
        if let Some((pass, gap, known)) = memo.lock().get_mut(&key)
            && (*pass == now || *gap <= allowed && stage > 0)
        {
            *pass = now;
            return Ok(known.clone());
        }
        let (mut answer, mut decision) = (self.decide(cx, stage, node, state, None)?, None);
        while let Answer::Solved(solution) = answer {
            let next = own.program.state_of(&solution.decision.x);
            let children = self.evaluate(cx, stage + 1, edges, &next, remote)?;
            let is_blocked = children.iter().any(|child| child.is_infeasible);
            if let Some(children) = children.into_iter().map(|child| child.decision).collect() {
                let alone = Decision {
                    x: solution.decision.x.clone(),
                    children: Vec::new(),
                    ..solution.decision
                };
                decision = Some(Arc::new(alone.followed_by(edges, children)));
            }
            answer = self.decide(cx, stage, node, state, Some(solution))?;
            let has_moved = matches!(&answer, Answer::Solved(new) if own.program.state_of(&new.decision.x) != next);
            // The root reports after each attempt, so that limits and progress see it.
            if !(is_blocked && has_moved && stage > 0) {
                break;
            }
        }
        let found = Evaluation { decision, ..Evaluation::of(answer) };
        self.record(cx, stage, node, state, &found);
        memo.lock().insert(key, (now, found.gap(state), found.clone()));
        Ok(found)
    }

    fn visit_leaf(&self, cx: Context, node: usize, state: &[f64]) -> Result<Evaluation> {
        cx.stop.check()?;
        let stage = self.nodes.len() - 1;
        let (mut workspace, model) = (self.workspace(), &self.nodes[stage][node].model);
        let mut basis = std::mem::take(&mut model.lock().basis);
        let mut found = match workspace.solve_leaf(cx, node, state, &mut basis)? {
            Answer::Solved(Solution { decision, cut, .. }) => {
                Evaluation { decision: Some(Arc::new(decision)), cut, ..Evaluation::default() }
            }
            infeasible => Evaluation::of(infeasible),
        };
        if let Some(limits) = cx.integer.filter(|_| !found.is_infeasible) {
            let (key, memo) = (key_of(state), &self.nodes[stage][node].memo);
            let (gap, known) = memo.lock().get(&key).map(|e| (e.1, e.2.clone())).unzip();
            found = match known {
                Some(known) if gap <= Some(limits.absolute) => known,
                known => {
                    let point = known.and_then(|known| Some(known.decision?.x.clone()));
                    workspace.solve_integer_leaf((cx, limits), state, found.cut, (&basis, point))?
                }
            };
            let (now, mut memo) = (self.pass.load(Relaxed), memo.lock());
            memo.insert(key, (now, found.gap(state), found.clone()));
            let oldest =
                memo.values().map(|entry| entry.0).min().filter(|_| memo.len() > KEPT_STATES);
            memo.retain(|_, entry| Some(entry.0) != oldest);
        } else if stage == 1 && self.graph.stages[1].program.shares_duals {
            found.data_slope = workspace.data_slope(cx, stage);
        }
        model.lock().basis = basis;
        self.record(cx, stage, node, state, &found);
        Ok(found)
    }

    /// Gives a node a cut from its children's present ones, and returns the state that it would
    /// pass on.
    pub(super) fn glance(
        &self,
        cx: Context,
        stage: usize,
        node: usize,
        state: &[f64],
    ) -> Result<Option<Vec<f64>>> {
        if stage + 1 == self.nodes.len() {
            return self.visit_leaf(cx, node, state).map(|_| None);
        }
        let answer = self.decide(cx, stage, node, state, None)?;
        let next = match &answer {
            Answer::Solved(solution) => {
                Some(self.graph.stages[stage].program.state_of(&solution.decision.x))
            }
            Answer::Infeasible(_) => None,
        };
        self.record(cx, stage, node, state, &Evaluation::of(answer));
        Ok(next)
    }

    /// Solves a node's program under all its children's cuts. `known` is its latest solution at
    /// this state.
    fn decide(
        &self,
        cx: Context,
        stage: usize,
        node: usize,
        state: &[f64],
        mut known: Option<Solution>,
    ) -> Result<Answer> {
        let (own, home) = (&self.graph.stages[stage], &self.nodes[stage][node].model);
        let (edges, program) = (own.edges(node), &own.program);
        // Another worker may be at a node that stands for several, and then both get a copy.
        let mut model = match own.copies[node] > 1.0 && self.workspaces.len() > 1 {
            true => home.lock().clone(),
            false => std::mem::take(&mut *home.lock()),
        };
        if model.weights.is_empty() {
            model = Model::new(edges, nested::GROUPS);
        }
        let has_been_down = known.is_some();
        let answer = loop {
            cx.stop.check()?;
            let solution = match known.take() {
                Some(solution) => solution,
                None => match self.workspace().solve_inner(
                    cx,
                    (stage, node),
                    state,
                    &mut model,
                    None,
                )? {
                    Answer::Solved(solution) => solution,
                    infeasible => break infeasible,
                },
            };
            let next = program.state_of(&solution.decision.x);
            if self.refine(cx, (stage, edges), &mut model, &next) == 0 {
                if has_been_down && solution.needs_room {
                    self.workspace().widen(cx, &mut model);
                }
                break Answer::Solved(solution);
            }
        };
        model.age(program, 2 * (model.weights.len() + program.outgoing.len()));
        *home.lock() = model;
        Ok(answer)
    }

    /// The highest cuts of these nodes at a state, weighted and summed. None if one has none.
    fn sum_cuts(&self, stage: usize, edges: &[Edge], state: &[f64]) -> Option<GroupCut> {
        let (mut sum, mut slopes) = (Cut::new(0.0, vec![0.0; state.len()]), Vec::new());
        let mut parts = Some(Vec::new());
        for (place, edge) in edges.iter().enumerate().filter(|(_, edge)| edge.probability > 0.0) {
            let store = self.store(stage, edge.child).read();
            let (_, best) = store.highest_place(state)?;
            match (&mut parts, store.recipe(best)) {
                (Some(parts), Some(recipe)) => parts.push((edge.probability, recipe.clone())),
                _ => parts = None,
            }
            let cut = store.cut(best);
            sum.constant += edge.probability * cut[0];
            dense::add(&mut sum.slope, edge.probability, &cut[1..]);
            if self.wants_duals {
                slopes.resize(place * state.len(), 0.0);
                slopes.extend(&cut[1..]);
            }
        }
        Some(GroupCut { sum, slopes, parts })
    }

    /// Gives a node's model those of its children's cuts that a state violates, and returns how
    /// many rows that makes.
    pub(super) fn refine(
        &self,
        cx: Context,
        (stage, edges): (usize, &[Edge]),
        model: &mut Model,
        next: &[f64],
    ) -> usize {
        let groups = model.weights.len();
        let sum = |g| self.sum_cuts(stage + 1, &edges[span(g, groups, edges.len())], next);
        model.raise(&(0..groups).map(sum).collect::<Vec<_>>(), next, cx.slack)
            + model.exclude(self.violated(stage + 1, edges, next))
    }
}

fn key_of(state: &[f64]) -> Vec<u64> {
    state.iter().map(|x| ((x * 2f64.powi(40)).round() + 0.0).to_bits()).collect()
}

impl Evaluation {
    /// Between its policy and its cut.
    fn gap(&self, state: &[f64]) -> f64 {
        match (&self.decision, &self.cut) {
            (Some(decision), Some(cut)) => decision.value - cut.at(state),
            _ => f64::INFINITY,
        }
    }

    /// Without a policy.
    fn of(answer: Answer) -> Self {
        match answer {
            Answer::Solved(solution) => Self { cut: solution.cut, ..Self::default() },
            Answer::Infeasible(cut) => {
                Self { cut: Some(cut), is_infeasible: true, ..Self::default() }
            }
        }
    }
}
