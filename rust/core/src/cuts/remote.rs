//! The root's children on other machines. Requests and answers travel as arrays of numbers.

use std::sync::Arc;

use super::cut::Cut;
use super::graph::Edge;
use super::node::Context;
use super::policy::Decision;
use super::subtrees::{Evaluation, Subtrees};
use crate::branching::Limits;
use crate::error::require;
use crate::{Error, Result, Stop};

pub trait Remote: Send + Sync {
    /// For each of these children of the root, what [`Subtrees::serve`] returns for the request.
    fn evaluate(&self, children: &[usize], request: &[f64], stop: &Stop) -> Result<Vec<Vec<f64>>>;
}

/// The accuracy, the slack, the reaches, the limits of integer programs, and then the state. The
/// limits are a gap, nodes and seconds, and no nodes stands for the linear programs.
pub(super) struct Request(Vec<f64>);

impl Request {
    pub fn new(cx: Context, state: &[f64]) -> Self {
        let limits = cx.integer.map_or([0.0; 3], |own| [own.absolute, own.nodes, own.seconds]);
        Self([&[cx.accuracy, cx.slack, cx.reach.0, cx.reach.1], &limits[..], state].concat())
    }

    pub fn send(
        &self,
        subtrees: &Subtrees,
        remote: &dyn Remote,
        edges: &[Edge],
        stop: &Stop,
    ) -> Result<Vec<Evaluation>> {
        let children: Vec<usize> = edges.iter().map(|edge| edge.child).collect();
        let answers = remote.evaluate(&children, &self.0, stop)?;
        stop.check()?;
        require!(answers.len() == edges.len(), "a worker has left out an answer");
        let damaged = || Error::Solve("a worker's answer is damaged".into());
        let read = |answer: &Vec<f64>| Reader(answer).evaluation(subtrees).ok_or_else(damaged);
        answers.iter().map(read).collect()
    }
}

impl Subtrees {
    /// Evaluates some children of the root.
    pub fn serve(&self, children: &[usize], request: &[f64], stop: &Stop) -> Result<Vec<Vec<f64>>> {
        let fits = |state: &[f64]| {
            let stage =
                self.graph.stages.get(1).filter(|stage| stage.program.incoming == state.len());
            stage.is_some_and(|stage| children.iter().all(|&child| child < stage.members.len()))
        };
        let Some((&[accuracy, slack, first, largest, gap, nodes, seconds], state)) =
            request.split_first_chunk().filter(|r| fits(r.1))
        else {
            return Err(Error::Model("a request does not fit this worker's subtrees".into()));
        };
        let (graph, backup, reach) = (&self.graph, self.backup.as_deref(), (first, largest));
        let integer = (nodes > 0.0).then_some(Limits { nodes, seconds, ..Limits::within(gap) });
        let (mip_solver, before) = (self.mip_solver.as_deref(), self.counts());
        let cx = Context {
            keeps_recipes: false,
            graph,
            backup,
            mip_solver,
            integer,
            stop,
            accuracy,
            slack,
            reach,
        };
        self.begin_pass();
        let edges: Vec<Edge> =
            children.iter().map(|&child| Edge { child, probability: 0.0 }).collect();
        let (found, after) = (self.evaluate(cx, 1, &edges, state, None)?, self.counts());
        // The first answer carries the counts of all.
        let mut counts = [
            (after.solves - before.solves) as f64,
            (after.widened - before.widened) as f64,
            (after.blocked - before.blocked) as f64,
            after.work - before.work,
        ];
        Ok(found.into_iter().map(|found| encode(found, std::mem::take(&mut counts))).collect())
    }
}

fn encode(found: Evaluation, counts: [f64; 4]) -> Vec<f64> {
    let mut numbers = [&counts[..], &[f64::from(found.is_infeasible)]].concat();
    let cut = found.cut.map_or(Vec::new(), |cut| [vec![cut.constant], cut.slope].concat());
    write(&cut, &mut numbers);
    write(
        &found.data_slope.iter().flat_map(|&(k, y)| [k.into(), y]).collect::<Vec<_>>(),
        &mut numbers,
    );
    found.decision.inspect(|decision| write_decision(decision, &mut numbers));
    numbers
}

fn write(list: &[f64], numbers: &mut Vec<f64>) {
    numbers.push(list.len() as f64);
    numbers.extend(list);
}

fn write_decision(decision: &Decision, numbers: &mut Vec<f64>) {
    let Decision { value, magnitude, error, .. } = *decision;
    numbers.extend([value, magnitude, error, decision.children.len() as f64]);
    write(&decision.x, numbers);
    decision.children.iter().for_each(|child| write_decision(child, numbers));
}

struct Reader<'a>(&'a [f64]);

impl<'a> Reader<'a> {
    fn take<const N: usize>(&mut self) -> Option<[f64; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn list(&mut self) -> Option<&'a [f64]> {
        let [length] = self.take()?;
        self.0.split_off(..length as usize)
    }

    fn decision(&mut self) -> Option<Arc<Decision>> {
        let ([value, magnitude, error, count], x) = (self.take()?, self.list()?.to_vec());
        let children = (0..count as usize).map(|_| self.decision()).collect::<Option<_>>()?;
        Some(Arc::new(Decision { x, children, value, magnitude, error }))
    }

    /// It also adds the worker's counts to those here.
    fn evaluation(&mut self, subtrees: &Subtrees) -> Option<Evaluation> {
        let [solves, widened, blocked, work, is_infeasible] = self.take()?;
        let counts = &mut subtrees.workspace().counts;
        counts.solves += solves as u64;
        counts.widened += widened as u64;
        counts.blocked += blocked as u64;
        counts.work += work;
        let cut =
            self.list()?.split_first().map(|(&constant, slope)| Cut::new(constant, slope.to_vec()));
        let data_slope =
            self.list()?.chunks_exact(2).map(|pair| (pair[0] as u32, pair[1])).collect();
        let decision = if self.0.is_empty() { None } else { Some(self.decision()?) };
        Some(Evaluation { decision, cut, is_infeasible: is_infeasible != 0.0, data_slope })
    }
}
