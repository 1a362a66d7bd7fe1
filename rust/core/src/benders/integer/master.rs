//! The first stage's linear program in branch and cut. Between cuts only its bounds change, so it
//! keeps its matrix and its factors from node to node.

use crate::benders::node::{Answer, Decision, Extended, Instance, Solver};
use crate::benders::parameters::master::{FIRST_AGGREGATES, ROWS_PER_COLUMN};
use crate::benders::two_stage::Estimate;
use crate::benders::value::{Cut, CutModel, Domain, Edge};
use crate::benders::walk::Walk;
use crate::branching::{self, Limits, Node, Relaxed, round_bounds};
use crate::linalg::dense;
use crate::lp::Program;
use crate::{Error, Result};

#[derive(Default)]
pub struct IntegerMaster {
    model: CutModel,
    /// A lower bound on each aggregate's value.
    floors: Vec<f64>,
    /// Of the state.
    domain: Vec<Domain>,
    instance: Instance,
    solver: Solver,
    /// The program whose factors the solver holds. None once the model has changed.
    loaded: Option<Extended>,
    pub work: f64,
}

impl IntegerMaster {
    pub fn new(edges: &[Edge]) -> Self {
        Self { model: CutModel::new(edges, FIRST_AGGREGATES), ..Self::default() }
    }

    /// Starts again from the relaxation's model.
    pub fn adopt(&mut self, model: CutModel) {
        if model.weights.len() >= self.aggregates() {
            (self.model, self.floors, self.loaded) = (model, Vec::new(), None);
        }
    }

    pub fn aggregates(&self) -> usize {
        self.model.weights.len()
    }

    /// Returns whether any of the estimate's cuts was violated.
    pub fn raise(&mut self, known: &Estimate, state: &[f64], slack: f64) -> bool {
        let is_raised = self.model.raise(&known.cuts, state, slack) > 0;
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
    pub fn age(&mut self, walk: Walk) {
        let (program, rows) = (walk.nodes.graph.root().program, self.model.rows.len());
        self.model
            .age(program.vars(), ROWS_PER_COLUMN * (self.aggregates() + program.outgoing.len()));
        self.loaded.take_if(|_| self.model.rows.len() != rows);
    }

    fn extended(&mut self, walk: Walk) -> Option<Extended> {
        let root = walk.nodes.graph.root();
        let (program, instance) = (root.program, &mut self.instance);
        if program.load(root.member, &[], instance).is_some() {
            return None;
        }
        round_bounds(&program.integer, &mut instance.lower, &mut instance.upper);
        let range = |&j: &usize| Domain {
            lower: instance.lower[j],
            upper: instance.upper[j],
            is_whole: program.integer.binary_search(&j).is_ok(),
        };
        self.domain = program.outgoing.iter().map(range).collect();
        self.model.tighten(&self.domain, &mut self.floors);
        let extended = Extended::of(program, instance, &self.model);
        self.work += 10.0 * extended.entries.len() as f64;
        Some(extended)
    }

    /// None if the node is infeasible. The objective is -∞ where the model gives no bound.
    pub fn solve(&mut self, walk: Walk, node: &Node) -> Result<Option<(Decision, Relaxed)>> {
        let (source, is_hot) = (walk.nodes.graph.root().program, self.loaded.is_some());
        let Some(extended) = self.loaded.take().or_else(|| self.extended(walk)) else {
            return Ok(None);
        };
        let (mut lower, mut upper) = (extended.lower.clone(), extended.upper.clone());
        node.apply(&mut lower, &mut upper);
        if !round_bounds(&source.integer, &mut lower, &mut upper) {
            self.loaded = is_hot.then_some(extended);
            return Ok(None);
        }
        let program =
            &Program { lower: &lower, upper: &upper, ..extended.program(source, walk.cx.accuracy) };
        let (start, box_size) =
            ((!is_hot).then_some(&self.model.basis), self.model.box_size.max(walk.cx.box_size.0));
        let (violation, is_confined) =
            self.solver.solve(walk.cx, program, start, source.columns(), box_size)?;
        self.solver.simplex.store(program, &mut self.model.basis);
        self.work += self.solver.simplex.take_work() + 10.0 * lower.len() as f64;
        let is_bound = extended.is_complete && !is_confined;
        if is_confined && extended.is_complete {
            self.model.box_size = (2.0 * box_size).min(walk.cx.box_size.1);
        }
        self.loaded = Some(extended);
        let Answer::Solved(solution) = self.solver.answer(
            source,
            &mut self.instance,
            (violation, None),
            &self.model.weights,
            &[],
        ) else {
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
    pub fn middle(&self, walk: Walk, node: &Node) -> Option<(usize, f64)> {
        let (mut lower, mut upper) = (self.instance.lower.clone(), self.instance.upper.clone());
        node.apply(&mut lower, &mut upper);
        let is_open = |j: &&usize| lower[**j] < upper[**j] && (upper[**j] - lower[**j]).is_finite();
        let &j = walk.nodes.graph.root().program.integer.iter().find(is_open)?;
        Some((j, ((lower[j] + upper[j]) / 2.0).floor() + 0.5))
    }

    pub fn bound(&mut self, walk: Walk, node: &Node) -> Result<f64> {
        match self.solve(walk, node) {
            Err(Error::Solve(_)) => Ok(f64::NEG_INFINITY),
            other => Ok(other?.map_or(f64::INFINITY, |(_, relaxed)| relaxed.objective)),
        }
    }

    /// The best decision with the integers of this one rounded, if there is one.
    pub fn rounded(&mut self, walk: Walk, node: &Node, near: Decision) -> Result<Option<Decision>> {
        let integer = &walk.nodes.graph.root().program.integer;
        if integer.iter().all(|&j| near.x[j] == near.x[j].round()) {
            return Ok(Some(near));
        }
        Ok(self.solve(walk, &node.fixed(integer, &near.x))?.map(|(decision, _)| decision))
    }

    /// A point of a node that is below the cutoff under the present cuts, if a search finds one.
    pub fn search(
        &mut self,
        walk: Walk,
        node: &Node,
        limits: Limits,
        cutoff: f64,
    ) -> Result<Option<Vec<f64>>> {
        let source = walk.nodes.graph.root().program;
        let Some(mut extended) = self.extended(walk) else { return Ok(None) };
        node.apply(&mut extended.lower, &mut extended.upper);
        let (program, basis) = (&extended.program(source, walk.cx.accuracy), &self.model.basis);
        let (solver, stop) = (walk.cx.mip_solver, walk.cx.stop);
        let found =
            branching::solve(program, &source.integer, (basis, None), limits, solver, stop)?;
        self.work += found.work;
        Ok(found.points.into_iter().next().filter(|x| dense::dot(program.cost, x) < cutoff))
    }
}
