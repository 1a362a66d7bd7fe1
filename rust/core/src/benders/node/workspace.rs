//! What one thread needs to solve nodes, and keeps from one solve to the next.

use std::ops::Add;
use std::sync::Arc;

use super::context::{Context, Node};
use super::decision::Decision;
use super::extended::Extended;
use super::leaf_start::LeafStart;
use super::live::{Kept, Live};
use super::program::Instance;
use super::solver::{Answer, Solution};
use crate::Result;
use crate::benders::value::{Cut, CutModel, Edge, Stores};
use crate::branching::{self, Limits};
use crate::lp::{Basis, Program};

/// A node's answer to a state.
#[derive(Clone, Default)]
pub struct Evaluation {
    /// A feasible policy for its subtree, if one was found.
    pub decision: Option<Arc<Decision>>,
    pub cut: Option<Cut>,
    /// Whether that is a feasibility cut.
    pub is_infeasible: bool,
    /// The cut's slope in a leaf's data, where its duals hold for its siblings too.
    pub data_slope: Vec<(u32, f64)>,
}

impl Evaluation {
    /// Between its policy and its cut.
    pub fn gap(&self, state: &[f64]) -> f64 {
        match (&self.decision, &self.cut) {
            (Some(decision), Some(cut)) => decision.value - cut.at(state),
            _ => f64::INFINITY,
        }
    }

    /// Without a policy.
    pub fn of(answer: Answer) -> Self {
        match answer {
            Answer::Solved(solution) => Self { cut: solution.cut, ..Self::default() },
            Answer::Infeasible(cut) => {
                Self { cut: Some(cut), is_infeasible: true, ..Self::default() }
            }
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub solves: u64,
    pub fallbacks: u64,
    /// How often a box was doubled, and how often one was in the way that could not be.
    pub widened: u64,
    pub blocked: u64,
    pub work: f64,
}

impl Add for Counts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            solves: self.solves + other.solves,
            fallbacks: self.fallbacks + other.fallbacks,
            widened: self.widened + other.widened,
            blocked: self.blocked + other.blocked,
            work: self.work + other.work,
        }
    }
}

pub struct Workspace {
    pub counts: Counts,
    /// By stage.
    instances: Vec<Instance>,
    latest: Vec<Basis>,
    #[expect(clippy::vec_box, reason = "they are exchanged with those that are kept")]
    live: Vec<Box<Live>>,
    kept: Arc<Kept>,
    leaf_start: LeafStart,
}

impl Workspace {
    pub(super) fn new(stages: usize, kept: Arc<Kept>) -> Self {
        Self {
            counts: Counts::default(),
            instances: (0..stages).map(|_| Instance::default()).collect(),
            latest: vec![Basis::default(); stages],
            live: (0..stages).map(|_| Box::default()).collect(),
            kept,
            leaf_start: LeafStart::default(),
        }
    }

    /// The slope of the latest cut in the node's data.
    pub fn data_slope(&self, node: Node) -> Vec<(u32, f64)> {
        node.program.data_slope(&self.instances[node.stage])
    }

    /// Of a node without a future. `own` is its latest basis. All leaves must have one program.
    pub fn solve_leaf(
        &mut self,
        cx: Context,
        node: Node,
        state: &[f64],
        own: &mut Basis,
    ) -> Result<Answer> {
        if let Some(cut) = self.load(cx, node, state) {
            return Ok(Answer::Infeasible(cut));
        }
        let Node { program: source, stage, .. } = node;
        let program = &source.program(&self.instances[stage], cx.accuracy);
        let (is_own, live) =
            (!own.is_empty() && self.leaf_start.prefers_own(), &mut self.live[stage]);
        if is_own {
            self.kept.exchange(live, node);
        }
        let Live { owner, solver, .. } = &mut **live;
        let has_matrix = owner.take().is_some_and(|k| k == node.index || !source.matrix_varies);
        let goes_on = has_matrix && (!is_own || solver.simplex.can_resume(own));
        let start = (!goes_on).then_some(if is_own { &*own } else { &self.latest[stage] });
        let (verdict, is_confined) =
            solver.solve(cx, program, start, source.columns(), cx.box_size.0)?;
        *owner = Some(node.index);
        if !(is_own && solver.simplex.pivots == 0) {
            solver.simplex.store(program, own);
        }
        if source.matrix_varies {
            self.latest[stage].clone_from(own);
        }
        let work = solver.simplex.take_work();
        self.leaf_start.record(is_own, work);
        self.counts.work += work;
        self.counts.blocked += u64::from(is_confined);
        self.counts.fallbacks += std::mem::take(&mut solver.fallbacks);
        let slight = solver.slight_conflict(program);
        let instance = &mut self.instances[stage];
        let mut answer = solver.answer(source, instance, (verdict, slight), &[], state);
        let vars = solver.multipliers(matches!(answer, Answer::Infeasible(_)));
        if let Answer::Solved(solution) = &mut answer {
            solution.cut.take_if(|_| is_confined);
        }
        if let Some(cut) = answer.cut().filter(|_| cx.keeps_duals) {
            let sides = source.price_rows(instance, |var| vars[var]);
            cut.duals = Some(node.cut_duals(cut.constant, sides, Vec::new()));
        }
        Ok(answer)
    }

    /// Keeps the integers of the leaf that was just solved without them. `relaxed` is that solve's
    /// cut, and `start` has its basis and any feasible point.
    pub fn solve_integer_leaf(
        &mut self,
        (cx, limits): (Context, Limits),
        node: Node,
        state: &[f64],
        relaxed: Option<Cut>,
        start: (&Basis, Option<Vec<f64>>),
    ) -> Result<Evaluation> {
        let (source, instance) = (node.program, &self.instances[node.stage]);
        let (program, zeros) =
            (&source.program(instance, cx.accuracy), vec![0.0; source.columns()]);
        // Without a cut the leaf is unbounded, and any feasible point will do.
        let asked =
            &Program { cost: if relaxed.is_some() { program.cost } else { &zeros }, ..*program };
        let found =
            branching::solve(asked, &source.integer, start, limits, cx.mip_solver, cx.stop)?;
        self.counts.work += found.work;
        if found.bound == f64::INFINITY {
            let cut = Cut::new(0.0, vec![0.0; state.len()]).lifted(state, 1.0);
            return Ok(Evaluation { cut: Some(cut), is_infeasible: true, ..Evaluation::default() });
        }
        let valued = |x: Vec<f64>| Decision {
            error: source.error_at(instance, &x),
            ..Decision::alone(program.cost, x)
        };
        let decision = found.points.into_iter().next().map(valued);
        Ok(Evaluation {
            cut: relaxed.map(|cut| cut.lifted(state, (found.bound - cut.at(state)).max(0.0))),
            decision: decision.map(Arc::new),
            ..Evaluation::default()
        })
    }

    /// Solves a node under all its children's cuts, of which its model takes those that are
    /// violated. `known` is its solution at this state from before the children's latest cuts.
    pub fn solve_under_cuts(
        &mut self,
        cx: Context,
        node: Node,
        state: &[f64],
        model: &mut CutModel,
        (stores, edges): (&Stores, &[Edge]),
        mut known: Option<Solution>,
    ) -> Result<Answer> {
        let (program, has_been_down) = (node.program, known.is_some());
        let answer = loop {
            cx.stop.check()?;
            let solution = match known.take() {
                Some(solution) => solution,
                None => match self.solve_inner(cx, node, state, model, None)? {
                    Answer::Solved(solution) => solution,
                    infeasible => break infeasible,
                },
            };
            if model.refine(stores, edges, &program.state_of(&solution.decision.x), cx.slack) == 0 {
                if has_been_down && solution.needs_room {
                    self.widen(cx, model);
                }
                break Answer::Solved(solution);
            }
        };
        model.age(program.vars(), 2 * (model.weights.len() + program.outgoing.len()));
        Ok(answer)
    }

    /// Under the model as it stands. `region` bounds the outgoing state by a centre and a radius.
    pub fn solve_inner(
        &mut self,
        cx: Context,
        node: Node,
        state: &[f64],
        model: &mut CutModel,
        region: Option<(&[f64], f64)>,
    ) -> Result<Answer> {
        if let Some(cut) = self.load(cx, node, state) {
            return Ok(Answer::Infeasible(cut));
        }
        let Node { program: source, stage, .. } = node;
        self.kept.exchange(&mut self.live[stage], node);
        let (Live { owner, solver, extended }, instance) =
            (&mut *self.live[stage], &mut self.instances[stage]);
        let has_matrix = owner.take() == Some(node.index)
            && extended.as_mut().is_some_and(|own| own.follow(source, instance, model));
        extended.take_if(|_| !has_matrix);
        let extended = extended.get_or_insert_with(|| Extended::of(source, instance, model));
        if let Some((center, radius)) = region {
            for (&j, center) in source.outgoing.iter().zip(center) {
                let (lower, upper) = (extended.lower[j], extended.upper[j]);
                extended.lower[j] = (center - radius).clamp(lower, upper);
                extended.upper[j] = (center + radius).clamp(lower, upper);
            }
        }
        let program = &extended.program(source, cx.accuracy);
        // Before there are cuts, a neighbour's basis of the same size is a good start.
        let is_first = model.basis.is_empty() && model.rows.is_empty();
        let borrows = is_first && self.latest[stage].statuses.len() == program.lower.len();
        let start = if borrows { &self.latest[stage] } else { &model.basis };
        let start = Some(start).filter(|start| !(has_matrix && solver.simplex.can_resume(start)));
        let box_size = model.box_size.max(cx.box_size.0);
        let (verdict, is_confined) =
            solver.solve(cx, program, start, source.columns(), box_size)?;
        *owner = Some(node.index);
        solver.simplex.store(program, &mut model.basis);
        if is_first {
            self.latest[stage].clone_from(&model.basis);
        }
        self.counts.work += solver.simplex.take_work() + 10.0 * program.entries.len() as f64;
        self.counts.fallbacks += std::mem::take(&mut solver.fallbacks);
        let found = (verdict, solver.slight_conflict(program));
        let mut answer = solver.answer(source, instance, found, &model.weights, state);
        let vars = solver.multipliers(matches!(answer, Answer::Infeasible(_)));
        if let Answer::Solved(solution) = &mut answer {
            solution.cut.take_if(|_| is_confined || !extended.is_complete);
            solution.needs_room = is_confined && extended.is_complete;
        }
        if let Some(cut) = answer.cut().filter(|_| cx.keeps_duals) {
            let (rows, n) = (&extended.multipliers(&vars[program.cost.len()..]), source.columns());
            let by_var = |var: usize| if var < n { vars[var] } else { rows[var - n] };
            let sides = source.price_rows(instance, by_var);
            let parts = model.parts(&rows[source.matrix.majors()..]);
            cut.duals = parts.map(|parts| node.cut_duals(cut.constant, sides, parts));
        }
        Ok(answer)
    }

    /// Doubles a node's box. Only a node whose children all bound their values may ask for that: a
    /// child's box must be able to outgrow the states that it gets.
    pub fn widen(&mut self, cx: Context, model: &mut CutModel) {
        let box_size = 2.0 * model.box_size.max(cx.box_size.0);
        if box_size <= cx.box_size.1 {
            (model.box_size, self.counts.widened) = (box_size, self.counts.widened + 1);
        } else {
            self.counts.blocked += 1;
        }
    }

    /// Returns a feasibility cut if the bounds alone conflict.
    fn load(&mut self, cx: Context, node: Node, state: &[f64]) -> Option<Cut> {
        let instance = &mut self.instances[node.stage];
        self.counts.solves += 1;
        let violation = node.program.load(node.member, state, instance)?;
        let mut cut = Cut::through(violation, node.program.slope(instance), state);
        if cx.keeps_duals {
            let sides = instance.multipliers.iter().map(|&(k, y)| (k as u32, y)).collect();
            cut.duals = Some(node.cut_duals(cut.constant, sides, Vec::new()));
        }
        Some(cut)
    }
}
