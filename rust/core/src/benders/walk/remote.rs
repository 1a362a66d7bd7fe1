//! The root's children on other machines. Requests and answers travel as arrays of numbers.
//!
//! A request is the accuracy, the slack, the box sizes, the limits of integer programs, and then
//! the state. The limits are a gap, nodes and seconds, and no nodes stands for the linear programs.

use std::sync::Arc;

use super::nodes::Nodes;
use crate::benders::node::{Context, Counts, Decision, Evaluation};
use crate::benders::numbers::Reader;
use crate::benders::value::{Cut, Edge};
use crate::branching::Limits;
use crate::error::require;
use crate::{Error, Result, Stop};

pub trait Remote: Send + Sync {
    /// For each of these children of the root, what [`serve`](super::serve) returns for the
    /// request.
    fn evaluate(&self, children: &[usize], request: &[f64], stop: &Stop) -> Result<Vec<Vec<f64>>>;
}

/// The children's evaluations, and the workers' counts.
pub fn ask(
    remote: &dyn Remote,
    cx: Context,
    edges: &[Edge],
    state: &[f64],
) -> Result<(Vec<Evaluation>, Counts)> {
    let limits = cx.integer.map_or([0.0; 3], |own| [own.absolute, own.nodes, own.seconds]);
    let request =
        [&[cx.accuracy, cx.slack, cx.box_size.0, cx.box_size.1], &limits[..], state].concat();
    let children: Vec<usize> = edges.iter().map(|edge| edge.child).collect();
    let answers = remote.evaluate(&children, &request, cx.stop)?;
    cx.stop.check()?;
    require!(answers.len() == edges.len(), "a worker has left out an answer");
    let mut counts = Counts::default();
    let found =
        answers.iter().map(|own| read_answer(Reader(own), &mut counts)).collect::<Option<_>>();
    Ok((found.ok_or_else(|| Error::Solve("a worker's answer is damaged".into()))?, counts))
}

pub fn read_request<'a>(
    nodes: &'a Nodes,
    children: &[usize],
    request: &'a [f64],
    stop: &'a Stop,
) -> Result<(Context<'a>, &'a [f64])> {
    let fits = |state: &[f64]| {
        let stage = nodes.graph.stages.get(1).filter(|stage| stage.program.incoming == state.len());
        stage.is_some_and(|stage| children.iter().all(|&child| child < stage.members.len()))
    };
    let Some((&[accuracy, slack, first, largest, gap, most, seconds], state)) =
        request.split_first_chunk().filter(|r| fits(r.1))
    else {
        return Err(Error::Model("a request does not fit this worker's subtrees".into()));
    };
    let integer = (most > 0.0).then_some(Limits { nodes: most, seconds, ..Limits::within(gap) });
    Ok((Context { integer, ..nodes.context(stop, accuracy, slack, (first, largest)) }, state))
}

/// The first answer carries the counts of all.
pub fn write_answers(found: Vec<Evaluation>, before: Counts, after: Counts) -> Vec<Vec<f64>> {
    let mut counts = [
        (after.solves - before.solves) as f64,
        (after.widened - before.widened) as f64,
        (after.blocked - before.blocked) as f64,
        after.work - before.work,
    ];
    let answer = |found: Evaluation| {
        let mut numbers =
            [&std::mem::take(&mut counts)[..], &[f64::from(found.is_infeasible)]].concat();
        let cut = found.cut.map_or(Vec::new(), |cut| [vec![cut.constant], cut.slope].concat());
        write(&cut, &mut numbers);
        numbers.push(found.data_slope.len() as f64);
        numbers.extend(found.data_slope.iter().flat_map(|&(k, y)| [k.into(), y]));
        found.decision.inspect(|decision| write_decision(decision, &mut numbers));
        numbers
    };
    found.into_iter().map(answer).collect()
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

fn read_decision(reader: &mut Reader) -> Option<Arc<Decision>> {
    let ([value, magnitude, error, count], x) = (reader.array()?, reader.list(1)?.to_vec());
    let children = (0..count as usize).map(|_| read_decision(reader)).collect::<Option<_>>()?;
    Some(Arc::new(Decision { x, children, value, magnitude, error }))
}

fn read_answer(mut reader: Reader, counts: &mut Counts) -> Option<Evaluation> {
    let [solves, widened, blocked, work, is_infeasible] = reader.array()?;
    let [solves, widened, blocked] = [solves, widened, blocked].map(|count| count as u64);
    *counts = *counts + Counts { solves, fallbacks: 0, widened, blocked, work };
    let cut = reader.list(1)?.split_first().map(|(&first, slope)| Cut::new(first, slope.to_vec()));
    let data_slope = reader.list(2)?.chunks(2).map(|pair| (pair[0] as u32, pair[1])).collect();
    let decision = if reader.0.is_empty() { None } else { Some(read_decision(&mut reader)?) };
    Some(Evaluation { decision, cut, is_infeasible: is_infeasible != 0.0, data_slope })
}
