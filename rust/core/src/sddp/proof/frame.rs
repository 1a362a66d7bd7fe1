//! A *frame* is a group's outer points. The frames are *closed* when, from each of their points and
//! under each outcome, some decision leads into the next frame's hull. The root then has a bound.
//!
//! Corners of a box around the visited states do that with the fewest points. Where a corner is
//! infeasible, a frame takes a point on the way to it, or the very state that was reached.

use std::collections::BTreeSet;

use super::Budget;
use super::groups::Groups;
use crate::sddp::cuts::Cuts;
use crate::sddp::graph::ROOT;
use crate::sddp::hull::Hull;
use crate::sddp::node::{Answer, Landing, Node, Workspace};
use crate::sddp::parameters::{FRAME_MARGIN, FRAME_SNAP, LARGEST_BOX};
use crate::sddp::worker::{Shared, Trial, Worker};
use crate::{Error, Result};

type States = Vec<Vec<f64>>;

struct Frame {
    points: States,
    /// So many of them are known to lead into the next frames.
    checked: usize,
    infeasible: States,
    /// The lower and the upper sides of the box, and the bounds that those never pass.
    sides: [Vec<f64>; 2],
    bounds: [Vec<f64>; 2],
    /// How far a side moves beyond a state that passes it.
    margins: Vec<f64>,
}

impl Frame {
    /// With all the corners, if they are no more than the visited states.
    fn around(visited: &[Vec<f64>], bounds: [Vec<f64>; 2], cuts: &Cuts) -> Self {
        let states = bounds[0].len();
        let mut own = Self {
            sides: [vec![f64::INFINITY; states], vec![f64::NEG_INFINITY; states]],
            margins: vec![0.0; states],
            points: Vec::new(),
            checked: 0,
            infeasible: Vec::new(),
            bounds,
        };
        visited.iter().for_each(|state| own.widen(state));
        let [lower, upper] = own.sides.clone();
        own.margins = (0..states).map(|k| FRAME_MARGIN * (upper[k] - lower[k]).max(0.0)).collect();
        let open: Vec<_> = (0..states).filter(|&k| own.margins[k] > 0.0).collect();
        if !visited.is_empty() {
            own.sides = [vec![f64::INFINITY; states], vec![f64::NEG_INFINITY; states]];
            own.widen(&lower);
            own.widen(&upper);
        }
        if (open.len() as f64).exp2() <= visited.len() as f64 {
            let mean = |k: usize| visited.iter().map(|x| x[k]).sum::<f64>() / visited.len() as f64;
            let centre: Vec<_> = (0..states).map(|k| mean(k).clamp(lower[k], upper[k])).collect();
            for choice in 0..1_usize << open.len() {
                let mut corner = lower.clone();
                (0..).zip(&open).for_each(|(bit, &k)| corner[k] = own.sides[choice >> bit & 1][k]);
                own.add(clipped(&centre, corner, cuts));
            }
        }
        own
    }

    fn widen(&mut self, state: &[f64]) {
        let ([lower, upper], [least, most]) = (&mut self.sides, &self.bounds);
        for (k, (&x, margin)) in state.iter().zip(&self.margins).enumerate() {
            if x < lower[k] {
                lower[k] =
                    if x - least[k] <= FRAME_SNAP * margin { least[k].min(x) } else { x - margin };
            }
            if x > upper[k] {
                upper[k] =
                    if most[k] - x <= FRAME_SNAP * margin { most[k].max(x) } else { x + margin };
            }
        }
    }

    /// Adds a point, for a state that lies beyond all others in this direction. False if it cannot.
    fn reach(&mut self, state: Vec<f64>, direction: &[f64], cuts: &Cuts) -> bool {
        self.widen(&state);
        let side = |(k, way): (usize, &f64)| self.sides[usize::from(*way > 0.0)][k];
        let corner = direction.iter().enumerate().map(side).collect();
        self.add(clipped(&state, corner, cuts)) || self.add(state)
    }

    fn add(&mut self, state: Vec<f64>) -> bool {
        let is_near = state.iter().all(|x| x.abs() < LARGEST_BOX);
        let is_new = is_near && !self.points.contains(&state) && !self.infeasible.contains(&state);
        self.points.extend(is_new.then_some(state));
        is_new
    }
}

/// As far from a state towards another as the feasibility cuts allow.
fn clipped(from: &[f64], to: Vec<f64>, cuts: &Cuts) -> Vec<f64> {
    let (mut near, mut far) = (Vec::new(), Vec::new());
    cuts.feasibility.table.evaluate(from, &mut near);
    cuts.feasibility.table.evaluate(&to, &mut far);
    let crossed = near.iter().zip(&far).filter(|(_, far)| **far > 0.0);
    match crossed.map(|(a, b)| if *a < 0.0 { a / (a - b) } else { 0.0 }).reduce(f64::min) {
        Some(share) => from.iter().zip(&to).map(|(a, b)| a + share * (b - a)).collect(),
        None => to,
    }
}

/// By group. None if the budget runs out first.
pub(super) fn closed(
    shared: Shared,
    groups: &Groups,
    visited: &[States],
    worker: &mut Worker,
    budget: &mut Budget,
) -> Result<Option<Vec<States>>> {
    let Shared { graph, pools, .. } = shared;
    let leaving = &graph.leaving;
    let frame = |(members, visited): (&Vec<usize>, &States)| {
        let mut bounds = leaving[members[0]].clone();
        members.iter().for_each(|&future| bounds.widen(&leaving[future]));
        Frame::around(visited, bounds.sides, &pools.cuts(members[0]))
    };
    let frames = groups.members.iter().zip(visited).map(frame).collect();
    let mut own = Closure { shared, groups, frames, space: Workspace::default(), budget };
    own.space.looseness = shared.looseness;
    own.frames[groups.of[ROOT]].add(graph.initial.clone());
    let mut parents = vec![Vec::new(); own.frames.len()];
    for group in 0..own.frames.len() {
        for edge in groups.edges(graph, group).iter().filter(|edge| !graph.is_last(edge.child)) {
            parents[groups.of[graph.future_of[edge.child]]].push(group);
        }
    }
    let mut open: BTreeSet<_> = (0..own.frames.len()).collect();
    while let Some(group) = open.pop_last() {
        let Some(failed) = own.check(group, &mut open)? else { return Ok(None) };
        for state in failed {
            let trial = Trial { future: groups.members[group][0], state };
            let (outcome, mut space) = worker.aside(|own| own.cut_at(shared, &trial));
            own.budget.charge(&mut space);
            outcome?;
            if trial.future == ROOT {
                return Ok(None);
            }
            parents[group].iter().for_each(|&parent| own.frames[parent].checked = 0);
            open.extend(&parents[group]);
        }
    }
    Ok(Some(own.frames.into_iter().map(|frame| frame.points).collect()))
}

struct Closure<'a> {
    shared: Shared<'a>,
    groups: &'a Groups,
    frames: Vec<Frame>,
    space: Workspace,
    budget: &'a mut Budget,
}

impl Closure<'_> {
    /// Checks a group's new points, and drops and returns those that are infeasible. Any group that
    /// gets a point becomes `open`.
    fn check(&mut self, group: usize, open: &mut BTreeSet<usize>) -> Result<Option<States>> {
        let (graph, frame) = (self.shared.graph, &self.frames[group]);
        let (mut states, mut failed) = (frame.points[frame.checked..].to_vec(), Vec::new());
        let count = frame.points.len();
        for child in self.groups.edges(graph, group).iter().map(|edge| edge.child) {
            let (mut live, outcomes) = (None, graph.stages[child].outcomes());
            for state in std::mem::take(&mut states) {
                let mut verdict = Verdict::Inside;
                for &k in &outcomes.order {
                    loop {
                        verdict = self.land(child, &state, outcomes.row(k), &mut live)?;
                        self.budget.charge(&mut self.space);
                        match verdict {
                            _ if self.budget.is_spent() => return Ok(None),
                            Verdict::Widened(next) => open.insert(next),
                            _ => break,
                        };
                    }
                    if verdict == Verdict::Failed {
                        break;
                    }
                }
                if verdict == Verdict::Failed { &mut failed } else { &mut states }.push(state);
            }
        }
        let frame = &mut self.frames[group];
        frame.points.retain(|state| !failed.contains(state));
        frame.checked = count - failed.len();
        frame.infeasible.extend(failed.iter().cloned());
        Ok(Some(failed))
    }

    /// `live` keeps the child's program, while its future's frame stays as it is.
    fn land(
        &mut self,
        child: usize,
        state: &[f64],
        outcome: &[f64],
        live: &mut Option<(Node, Cuts)>,
    ) -> Result<Verdict> {
        let Shared { graph, pools, cx, .. } = self.shared;
        cx.stop.check()?;
        let (future, space) = (graph.future_of[child], &mut self.space);
        let frame = self.frames.get_mut(self.groups.of[future]);
        let points = frame.as_ref().map_or(&[][..], |frame| &frame.points);
        let stage = &graph.stages[child];
        let stage = if points.is_empty() { stage } else { stage.with_hull() };
        let (node, cuts) = live.get_or_insert_with(|| {
            let mut cuts = Cuts::clone(&pools.cuts(future));
            cuts.hull = Hull::of(points.iter().map(|x| (0.0, &x[..])));
            space.scratch.work +=
                2000 + (points.len() + cuts.optimality.ids.len()) * (2 + state.len());
            (Node::new(stage), cuts)
        });
        let after = frame.is_some().then_some(&*cuts);
        node.enter(stage, state, after);
        node.observe(stage, outcome);
        let landing = match cuts.hull {
            Some(_) => node.solve_inner(stage, cuts, 0, cx, space),
            None => node.solve(stage, after, cx, space).map(|answer| match answer {
                Answer::Solved(_) => Landing::Outside,
                Answer::Infeasible(..) => Landing::Infeasible,
            }),
        };
        Ok(match (landing, frame) {
            (Ok(Landing::Infeasible) | Err(Error::Solve(_)), _) => Verdict::Failed,
            (Err(error), _) => return Err(error),
            (Ok(Landing::Outside), Some(frame)) => {
                let mut direction = node.outward(stage, space);
                direction.resize(state.len(), 0.0);
                if !frame.reach(node.state(space), &direction, cuts) {
                    return Ok(Verdict::Failed);
                }
                *live = None;
                Verdict::Widened(self.groups.of[future])
            }
            _ => Verdict::Inside,
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Inside,
    /// This group's frame has got a point, and the solve is to be repeated.
    Widened(usize),
    Failed,
}
