//! One node's linear program at one state, as one worker solves it.

use std::sync::Arc;

use super::cut::Cut;
use super::graph::Graph;
use super::linear::{Solver, Verdict};
use super::model::Model;
use super::parameters::{FEASIBILITY, LAST_REACH};
use super::policy::Decision;
use super::program::{Instance, StageProgram};
use super::recipe::Recipe;
use super::subtrees::Evaluation;
use crate::branching::{self, Limits, MipSolver};
use crate::linalg::dense;
use crate::oracle::Backup;
use crate::oracle::simplex::{Basis, Program};
use crate::{Error, Result, Stop};

/// One leaf in this many starts in the way that has been dearer so far, to see if it still is.
const EXPLORED: u64 = 24;

/// What all solves of a pass have in common.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub graph: &'a Graph,
    pub backup: Option<&'a dyn Backup>,
    pub mip_solver: Option<&'a dyn MipSolver>,
    /// With these limits, the leaves keep their integers.
    pub integer: Option<Limits>,
    pub stop: &'a Stop,
    pub accuracy: f64,
    /// A cut that gains no more than this is left out.
    pub slack: f64,
    /// The first size of the box to which an unbounded program is confined, and the largest.
    pub reach: (f64, f64),
    pub keeps_recipes: bool,
}

pub(super) enum Answer {
    Solved(Solution),
    /// With a feasibility cut.
    Infeasible(Cut),
}

impl Answer {
    fn cut(&mut self) -> Option<&mut Cut> {
        match self {
            Self::Solved(solution) => solution.cut.as_mut(),
            Self::Infeasible(cut) => Some(cut),
        }
    }
}

pub(super) struct Solution {
    /// Of the node alone.
    pub decision: Decision,
    /// The objective, with the model's estimate of the future.
    pub estimate: f64,
    /// None if a box was in the way, or the model lacks a cut.
    pub cut: Option<Cut>,
    /// Whether it was the box alone, so that cuts from further out are needed.
    pub needs_room: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub solves: u64,
    pub fallbacks: u64,
    /// How often a box was doubled, and how often one was in the way that could not be.
    pub widened: u64,
    pub blocked: u64,
    pub work: f64,
}

#[derive(Default)]
pub(super) struct Workspace {
    pub counts: Counts,
    /// By stage.
    instances: Vec<Instance>,
    latest: Vec<Basis>,
    inner: Solver,
    leaves: Solver,
    /// Whether `leaves` holds the factors of a leaf's basis.
    is_hot: bool,
    /// A leaf's recent work from the basis of the leaf before, and from its own of the last pass.
    costs: [f64; 2],
}

impl Workspace {
    pub fn new(stages: usize) -> Self {
        let instances = (0..stages).map(|_| Instance::default()).collect();
        Self { instances, latest: vec![Basis::default(); stages], ..Self::default() }
    }

    /// The slope of the latest cut in the node's data.
    pub fn data_slope(&self, cx: Context, stage: usize) -> Vec<(u32, f64)> {
        cx.graph.stages[stage].program.data_slope(&self.instances[stage])
    }

    pub fn solve_leaf(
        &mut self,
        cx: Context,
        node: usize,
        state: &[f64],
        own: &mut Basis,
    ) -> Result<Answer> {
        let stage = cx.graph.stages.len() - 1;
        if let Some(cut) = self.load(cx, stage, node, state) {
            return Ok(Answer::Infeasible(cut));
        }
        let (source, instance) = (&cx.graph.stages[stage].program, &self.instances[stage]);
        let program = &leaf_program(cx, source, instance);
        let explores = self.counts.solves.is_multiple_of(EXPLORED);
        let is_own = !own.is_empty() && (self.costs[1] <= self.costs[0]) != explores;
        let goes_on = std::mem::take(&mut self.is_hot) && !source.matrix_varies;
        let start = if is_own { Some(&*own) } else { (!goes_on).then_some(&self.latest[stage]) };
        let (verdict, is_confined) =
            solve_within(cx, &mut self.leaves, program, start, source.columns(), cx.reach.0)?;
        if !(is_own && self.leaves.simplex.pivots == 0) {
            self.leaves.simplex.store(program, own);
        }
        if source.matrix_varies {
            self.latest[stage].clone_from(own);
        }
        let (work, recent) =
            (self.leaves.simplex.take_work(), &mut self.costs[usize::from(is_own)]);
        *recent += (work - *recent) * if explores { 0.3 } else { 0.05 };
        (self.is_hot, self.counts.work) = (true, self.counts.work + work);
        self.counts.blocked += u64::from(is_confined);
        self.counts.fallbacks += std::mem::take(&mut self.leaves.fallbacks);
        let (conflict, instance) = (self.leaves.conflict(program), &mut self.instances[stage]);
        let is_clear = |&by: &f64| source.is_clear_conflict(instance, &self.leaves.ray, 0, by);
        let verdict = verdict.or(conflict.filter(is_clear));
        let mut answer = read(source, instance, &self.leaves, verdict, &[], state);
        if let Answer::Solved(solution) = &mut answer {
            solution.cut.take_if(|_| is_confined);
        }
        if let Some(cut) = answer.cut().filter(|_| cx.keeps_recipes) {
            let (instance, lines) = (&self.instances[stage], self.leaves.multipliers(verdict));
            let sides = source.price_rows(instance, |line| lines[line]);
            cut.recipe =
                Some(Recipe::new(cx.graph, (stage, node), cut.constant, sides, Vec::new()));
        }
        Ok(answer)
    }

    /// Keeps the integers of the leaf that was just solved without them. `relaxed` is that solve's
    /// cut, and `start` has its basis and any feasible point.
    pub fn solve_integer_leaf(
        &mut self,
        (cx, limits): (Context, Limits),
        state: &[f64],
        relaxed: Option<Cut>,
        start: (&Basis, Option<Vec<f64>>),
    ) -> Result<Evaluation> {
        let (source, instance) = (&cx.graph.stages[1].program, &self.instances[1]);
        let (program, zeros) = (&leaf_program(cx, source, instance), vec![0.0; source.columns()]);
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

    /// `region` bounds the outgoing state by a centre and a radius.
    pub fn solve_inner(
        &mut self,
        cx: Context,
        (stage, node): (usize, usize),
        state: &[f64],
        model: &mut Model,
        region: Option<(&[f64], f64)>,
    ) -> Result<Answer> {
        if let Some(cut) = self.load(cx, stage, node, state) {
            return Ok(Answer::Infeasible(cut));
        }
        let source = &cx.graph.stages[stage].program;
        let mut extended = model.extend(source, &self.instances[stage]);
        if let Some((center, radius)) = region {
            for (&j, center) in source.outgoing.iter().zip(center) {
                let (lower, upper) = (extended.lower[j], extended.upper[j]);
                extended.lower[j] = (center - radius).clamp(lower, upper);
                extended.upper[j] = (center + radius).clamp(lower, upper);
            }
        }
        let program = &extended.program(cx, source);
        // Before there are cuts, a neighbour's basis of the same size is a good start.
        let is_first = model.basis.is_empty() && model.len() == 0;
        let borrows = is_first && self.latest[stage].places.len() == program.lower.len();
        let start = if borrows { &self.latest[stage] } else { &model.basis };
        let reach = model.reach.max(cx.reach.0);
        let (verdict, is_confined) =
            solve_within(cx, &mut self.inner, program, Some(start), source.columns(), reach)?;
        self.inner.simplex.store(program, &mut model.basis);
        if is_first {
            self.latest[stage].clone_from(&model.basis);
        }
        self.counts.work += self.inner.simplex.take_work() + 10.0 * program.entries.len() as f64;
        self.counts.fallbacks += std::mem::take(&mut self.inner.fallbacks);
        let (conflict, instance) = (self.inner.conflict(program), &mut self.instances[stage]);
        let (ray, thetas) = (&self.inner.ray, model.weights.len());
        let is_clear = |&by: &f64| source.is_clear_conflict(instance, ray, thetas, by);
        let verdict = verdict.or(conflict.filter(is_clear));
        let mut answer = read(source, instance, &self.inner, verdict, &model.weights, state);
        if let Answer::Solved(solution) = &mut answer {
            solution.cut.take_if(|_| is_confined || !extended.is_complete);
            solution.needs_room = is_confined && extended.is_complete;
        }
        if let Some(cut) = answer.cut().filter(|_| cx.keeps_recipes) {
            let (lines, n) = (self.inner.multipliers(verdict), source.columns());
            let rows = &extended.multipliers(&lines[program.cost.len()..]);
            let by_line = |line: usize| if line < n { lines[line] } else { rows[line - n] };
            let sides = source.price_rows(&self.instances[stage], by_line);
            let recipe = |parts| Recipe::new(cx.graph, (stage, node), cut.constant, sides, parts);
            cut.recipe = model.parts(&rows[source.matrix.lines()..]).map(recipe);
        }
        Ok(answer)
    }

    /// Doubles a node's box. Only a node whose children all bound their values may ask for that: a
    /// child's box must be able to outgrow the states that it gets.
    pub fn widen(&mut self, cx: Context, model: &mut Model) {
        let reach = 2.0 * model.reach.max(cx.reach.0);
        if reach <= cx.reach.1 {
            (model.reach, self.counts.widened) = (reach, self.counts.widened + 1);
        } else {
            self.counts.blocked += 1;
        }
    }

    /// Returns a feasibility cut if the bounds alone conflict.
    fn load(&mut self, cx: Context, stage: usize, node: usize, state: &[f64]) -> Option<Cut> {
        let (own, instance) = (&cx.graph.stages[stage], &mut self.instances[stage]);
        self.counts.solves += 1;
        let violation = own.program.load(own.members[node], state, instance)?;
        let mut cut = Cut::through(violation, own.program.slope(instance), state);
        if cx.keeps_recipes {
            let sides = instance.multipliers.iter().map(|&(k, y)| (k as u32, y)).collect();
            cut.recipe =
                Some(Recipe::new(cx.graph, (stage, node), cut.constant, sides, Vec::new()));
        }
        Some(cut)
    }
}

fn leaf_program<'a>(cx: Context, source: &'a StageProgram, instance: &'a Instance) -> Program<'a> {
    let (cost, entries) = source.numbers(instance);
    Program {
        rows: &source.matrix,
        columns: &source.by_columns,
        lower: &instance.lower,
        upper: &instance.upper,
        entries,
        cost,
        pulls: &[],
        floors: source.floors,
        horizon: source.horizon,
        feasibility: FEASIBILITY,
        accuracy: cx.accuracy,
        most_work: f64::INFINITY,
    }
}

/// The violation if the program is infeasible, and whether it had to be confined to a box, which
/// holds its first `columns`.
pub(super) fn solve_within(
    cx: Context,
    solver: &mut Solver,
    program: &Program,
    start: Option<&Basis>,
    columns: usize,
    mut reach: f64,
) -> Result<(Option<f64>, bool)> {
    match solver.solve(program, start, cx.backup, cx.stop)? {
        Verdict::Solved => return Ok((None, false)),
        Verdict::Infeasible(violation) => return Ok((Some(violation), false)),
        Verdict::Unbounded => {}
    }
    while reach < 1e3 * LAST_REACH {
        let (mut lower, mut upper) = (program.lower.to_vec(), program.upper.to_vec());
        for j in 0..columns {
            lower[j] = lower[j].max(program.upper[j].min(0.0) - reach);
            upper[j] = upper[j].min(program.lower[j].max(0.0) + reach);
        }
        let confined = &Program { lower: &lower, upper: &upper, ..*program };
        if let Verdict::Solved =
            solver.solve(confined, Some(&Basis::default()), cx.backup, cx.stop)?
        {
            return Ok((None, true));
        }
        reach *= 10.0;
    }
    Err(Error::Solve(
        "a stage's linear program seems unbounded, and has no feasible point of a reasonable size"
            .into(),
    ))
}

/// `weights` are the costs of the θs.
pub(super) fn read(
    source: &StageProgram,
    instance: &mut Instance,
    solver: &Solver,
    violation: Option<f64>,
    weights: &[f64],
    state: &[f64],
) -> Answer {
    let (n, vertex) = (source.columns(), &solver.simplex.vertex);
    let multipliers = solver.multipliers(violation);
    source.price_limits(instance, |line| {
        multipliers[line + if line < n { 0 } else { weights.len() }]
    });
    let slope = source.slope(instance);
    if let Some(violation) = violation {
        return Answer::Infeasible(Cut::through(violation, slope, state));
    }
    let mut decision = Decision::alone(source.numbers(instance).0, vertex.values[..n].to_vec());
    decision.error = source.error(instance, vertex, weights.len(), solver.widening);
    let estimate = decision.value + dense::dot(weights, &vertex.values[n..]);
    Answer::Solved(Solution {
        decision,
        cut: Some(Cut::through(estimate - vertex.gap, slope, state)),
        needs_room: false,
        estimate,
    })
}
