//! The first stage's linear program in branch and cut. Between cuts only its bounds change, so it
//! keeps its matrix and its factors from node to node.

use crate::branching::{self, Limits, Node, Relaxed, round_bounds};
use crate::cuts::cut::{Cut, Range};
use crate::cuts::graph::Edge;
use crate::cuts::linear::Solver;
use crate::cuts::model::{Extended, Model};
use crate::cuts::node::{Answer, Context, read, solve_within};
use crate::cuts::parameters::master::{FIRST_GROUPS, ROWS_PER_COLUMN};
use crate::cuts::policy::Decision;
use crate::cuts::program::Instance;
use crate::cuts::recourse::Estimate;
use crate::linalg::dense;
use crate::oracle::Program;
use crate::{Error, Result};

pub(super) struct IntegerMaster {
    model: Model,
    /// A lower bound on each group's value.
    floors: Vec<f64>,
    /// Of the state.
    domain: Vec<Range>,
    instance: Instance,
    solver: Solver,
    /// The program whose factors the solver holds. None once the model has changed.
    loaded: Option<Extended>,
    pub work: f64,
}

impl IntegerMaster {
    pub fn new(edges: &[Edge]) -> Self {
        let (model, instance, solver) =
            (Model::new(edges, FIRST_GROUPS), Default::default(), Default::default());
        Self {
            model,
            floors: Vec::new(),
            domain: Vec::new(),
            instance,
            solver,
            loaded: None,
            work: 0.0,
        }
    }

    /// Starts again from the relaxation's model.
    pub fn adopt(&mut self, model: Model) {
        if model.weights.len() >= self.groups() {
            (self.model, self.floors, self.loaded) = (model, Vec::new(), None);
        }
    }

    pub fn groups(&self) -> usize {
        self.model.weights.len()
    }

    /// Returns whether any of the estimate's cuts was violated.
    pub fn raise(&mut self, known: &Estimate, state: &[f64], cx: Context) -> bool {
        let is_raised = self.model.raise(&known.cuts, state, cx.slack) > 0;
        self.loaded.take_if(|_| is_raised);
        is_raised
    }

    /// Returns whether any of these feasibility cuts was new.
    pub fn exclude(&mut self, mut cuts: Vec<(f64, Cut)>) -> bool {
        // At once, or one that is a row already would seem new.
        cuts.iter_mut().for_each(|(_, cut)| cut.tighten(&self.domain, 0.0));
        let is_cut = self.model.exclude(cuts) > 0;
        self.loaded.take_if(|_| is_cut);
        is_cut
    }

    /// Since the latest solve.
    pub fn has_changed(&self) -> bool {
        self.loaded.is_none()
    }

    /// Drops the rows that have long been idle.
    pub fn age(&mut self, cx: Context) {
        let (program, rows) = (&cx.graph.stages[0].program, self.model.len());
        self.model.age(program, ROWS_PER_COLUMN * (self.groups() + program.outgoing.len()));
        self.loaded.take_if(|_| self.model.len() != rows);
    }

    fn extended(&mut self, cx: Context) -> Option<Extended> {
        let root = &cx.graph.stages[0];
        let (program, instance) = (&root.program, &mut self.instance);
        if program.load(root.members[0], &[], instance).is_some() {
            return None;
        }
        round_bounds(&program.integer, &mut instance.lower, &mut instance.upper);
        let range = |&j: &usize| Range {
            lower: instance.lower[j],
            upper: instance.upper[j],
            is_whole: program.integer.binary_search(&j).is_ok(),
        };
        self.domain = program.outgoing.iter().map(range).collect();
        self.model.tighten(&self.domain, &mut self.floors);
        let extended = self.model.extend(program, instance);
        self.work += 10.0 * extended.entries.len() as f64;
        Some(extended)
    }

    /// None if the node is infeasible. The objective is -∞ where the model gives no bound.
    pub fn solve(&mut self, cx: Context, node: &Node) -> Result<Option<(Decision, Relaxed)>> {
        let (source, is_hot) = (&cx.graph.stages[0].program, self.loaded.is_some());
        let Some(extended) = self.loaded.take().or_else(|| self.extended(cx)) else {
            return Ok(None);
        };
        let (mut lower, mut upper) = (extended.lower.clone(), extended.upper.clone());
        node.apply(&mut lower, &mut upper);
        if !round_bounds(&source.integer, &mut lower, &mut upper) {
            self.loaded = is_hot.then_some(extended);
            return Ok(None);
        }
        let program = &Program { lower: &lower, upper: &upper, ..extended.program(cx, source) };
        let (start, reach) =
            ((!is_hot).then_some(&self.model.basis), self.model.reach.max(cx.reach.0));
        let (violation, is_confined) =
            solve_within(cx, &mut self.solver, program, start, source.columns(), reach)?;
        self.solver.simplex.store(program, &mut self.model.basis);
        self.work += self.solver.simplex.take_work() + 10.0 * lower.len() as f64;
        let is_bound = extended.is_complete && !is_confined;
        if is_confined && extended.is_complete {
            self.model.reach = (2.0 * reach).min(cx.reach.1);
        }
        self.loaded = Some(extended);
        let Answer::Solved(solution) =
            read(source, &mut self.instance, &self.solver, violation, &self.model.weights, &[])
        else {
            return Ok(None);
        };
        let objective = solution.cut.filter(|_| is_bound).map_or(f64::NEG_INFINITY, |c| c.constant);
        let vertex = &self.solver.simplex.vertex;
        Ok(Some((
            solution.decision,
            Relaxed::of(objective, vertex, (&lower, &upper), source.columns()),
        )))
    }

    /// An integer column with finite bounds that a node leaves open, and a fraction between them.
    pub fn middle(&self, cx: Context, node: &Node) -> Option<(usize, f64)> {
        let (mut lower, mut upper) = (self.instance.lower.clone(), self.instance.upper.clone());
        node.apply(&mut lower, &mut upper);
        let is_open = |j: &&usize| lower[**j] < upper[**j] && (upper[**j] - lower[**j]).is_finite();
        let &j = cx.graph.stages[0].program.integer.iter().find(is_open)?;
        Some((j, ((lower[j] + upper[j]) / 2.0).floor() + 0.5))
    }

    pub fn bound(&mut self, cx: Context, node: &Node) -> Result<f64> {
        match self.solve(cx, node) {
            Err(Error::Solve(_)) => Ok(f64::NEG_INFINITY),
            other => Ok(other?.map_or(f64::INFINITY, |(_, relaxed)| relaxed.objective)),
        }
    }

    /// The best decision with the integers of this one rounded, if there is one.
    pub fn rounded(
        &mut self,
        cx: Context,
        node: &Node,
        near: Decision,
    ) -> Result<Option<Decision>> {
        let integer = &cx.graph.stages[0].program.integer;
        if integer.iter().all(|&j| near.x[j] == near.x[j].round()) {
            return Ok(Some(near));
        }
        Ok(self.solve(cx, &node.fixed(integer, &near.x))?.map(|(decision, _)| decision))
    }

    /// A point of a node that is below the cutoff under the present cuts, if a search finds one.
    pub fn search(
        &mut self,
        cx: Context,
        node: &Node,
        limits: Limits,
        cutoff: f64,
    ) -> Result<Option<Vec<f64>>> {
        let source = &cx.graph.stages[0].program;
        let Some(mut extended) = self.extended(cx) else { return Ok(None) };
        node.apply(&mut extended.lower, &mut extended.upper);
        let (program, basis) = (&extended.program(cx, source), &self.model.basis);
        let found = branching::solve(
            program,
            &source.integer,
            (basis, None),
            limits,
            cx.mip_solver,
            cx.stop,
        )?;
        self.work += found.work;
        Ok(found.points.into_iter().next().filter(|x| dense::dot(program.cost, x) < cutoff))
    }
}
