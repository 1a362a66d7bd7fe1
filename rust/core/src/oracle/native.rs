//! The oracle for compiled programs: the warm method where it applies, and Clarabel behind it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::scaled::{Buffers, Scaled};
use super::warm::{Analysis, Point, Workspace};
use super::{Call, Kind, Oracle, Outcome, conic, dense};
use crate::error::require;
use crate::model::{Family, Programs, Workbench};
use crate::{Error, Result, Stop};

/// The bytes that all kept factors may take. Past that, scenarios factorise at every call.
const FACTOR_MEMORY: usize = 4 << 30;

/// Next to the largest cost: the stiffest weight that is tried at all, and the one that replaces it.
const STIFFEST: f64 = 1e7;
const SOFTENED: f64 = 1e3;

pub struct Native {
    families: Vec<(Programs, Option<Analysis>)>,
    /// By scenario, its place among the members.
    places: Vec<Option<u32>>,
    members: Vec<Member>,
    desks: Vec<CachePadded<Mutex<Desk>>>,
    handovers: AtomicU64,
}

struct Member {
    family: usize,
    index: usize,
    keeps_factor: bool,
    /// Steps on one scenario never overlap; the lock is for a certificate that reads meanwhile.
    point: Mutex<Point>,
}

/// One worker's scratch memory.
#[derive(Default)]
struct Desk {
    bench: Workbench,
    buffers: Buffers,
    space: Workspace,
    copy: Point,
}

impl Native {
    /// With `warm` off, or where a family has cones, Clarabel answers every call.
    pub fn new(families: &[Family], workers: usize, warm: bool) -> Result<Self> {
        let mut oracle = Self {
            families: Vec::new(),
            places: Vec::new(),
            members: Vec::new(),
            desks: (0..workers.max(1)).map(|_| CachePadded::default()).collect(),
            handovers: AtomicU64::new(0),
        };
        let mut memory = 0;
        for (number, family) in families.iter().enumerate() {
            let programs = Programs::new(family)?;
            let applies = warm && programs.cones.is_empty();
            let analysis = applies.then(|| Analysis::new(&programs)).transpose()?;
            for (index, &scenario) in programs.scenarios.iter().enumerate() {
                require!(scenario < 1 << 30, "there is no scenario {scenario}");
                oracle.places.resize(oracle.places.len().max(scenario + 1), None);
                let known = oracle.places[scenario].replace(oracle.members.len() as u32);
                require!(known.is_none(), "scenario {scenario} is in two families");
                memory += analysis.as_ref().map_or(0, Analysis::factor_bytes);
                let keeps_factor = memory <= FACTOR_MEMORY;
                oracle.members.push(Member {
                    family: number,
                    index,
                    keeps_factor,
                    point: Mutex::default(),
                });
            }
            oracle.families.push((programs, analysis));
        }
        Ok(oracle)
    }

    /// A typical size for each listed variable and for a term of the cost, from the data alone.
    pub fn units(&self) -> (Vec<f64>, f64) {
        let Some((first, _)) = self.families.first() else { return (Vec::new(), 1.0) };
        let mean = |unit: &dyn Fn(&Programs) -> f64| {
            let logs = self.families.iter().map(|(p, _)| unit(p).log2() * p.scenarios.len() as f64);
            (logs.sum::<f64>() / self.members.len() as f64).exp2()
        };
        let listed = (0..first.listed.len())
            .map(|k| mean(&|p| p.listed.get(k).map_or(1.0, |&j| p.units[j])))
            .collect();
        (listed, mean(&|programs| programs.cost_unit))
    }

    /// How many calls the warm method has handed over to Clarabel.
    pub fn handovers(&self) -> u64 {
        // Relaxed, here and where it grows: a statistic.
        self.handovers.load(Relaxed)
    }

    fn member(&self, scenario: usize) -> Option<&Member> {
        Some(&self.members[(*self.places.get(scenario)?)? as usize])
    }

    /// Of the solved scenarios with nearby numbers, the one whose data are nearest.
    fn sibling(&self, member: &Member, scenario: usize, stride: usize) -> Option<&Member> {
        let programs = &self.families[member.family].0;
        let reach = (4 * programs.columns() / programs.varying().max(16)).clamp(2, 64);
        let middle = scenario.checked_div(stride)?;
        let solved =
            (middle.saturating_sub(reach)..=middle + reach).filter_map(|k| self.member(k * stride));
        (solved.filter(|other| other.family == member.family && other.index != member.index))
            .map(|other| (programs.distance(member.index, other.index), other))
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .map(|(_, other)| other)
    }

    /// A fixed μ can be so small that the cost is lost in the rounding of the penalty. A call
    /// whose scaled weights pass `limit` gets softer ones, and its slope says which. Returns
    /// whether it did.
    fn soften(&self, call: &mut Call, limit: f64) -> bool {
        let Some(member) = self.member(call.scenario) else { return false };
        let Programs { listed, units, cost_unit, dearest, .. } = &self.families[member.family].0;
        let scaled =
            call.weight.iter().zip(listed).map(|(weight, &j)| weight * units[j] * units[j]);
        let stiffest = scaled.fold(0.0, dense::larger) / (cost_unit * dearest);
        if stiffest > limit {
            call.weight.iter_mut().for_each(|weight| *weight *= SOFTENED / stiffest);
        }
        stiffest > limit
    }

    fn answer(&self, desk: &mut Desk, call: &mut Call, stop: &Stop) -> Result<()> {
        let missing = || Error::Model(format!("this oracle has no scenario {}", call.scenario));
        let member = self.member(call.scenario).ok_or_else(missing)?;
        let (programs, analysis) = &self.families[member.family];
        require!(
            call.wanted.max(call.priced()).max(call.fixed.len()) <= programs.listed.len()
                && call.weight.len() == call.center.len(),
            "a call does not fit the listed variables of scenario {}",
            call.scenario
        );
        let numbers = programs.load(member.index, &mut desk.bench);
        let scaled = Scaled::new(call, programs, numbers, &mut desk.buffers);
        (call.answer.outcome, call.answer.work) = (Outcome::Infeasible, 1.0);
        if scaled.crossed {
            return Ok(());
        }
        let Some(analysis) = analysis else {
            return ask_clarabel(&scaled, call, stop).map(drop);
        };
        let mut kept = None;
        let point = if call.kind == Kind::Step {
            let sibling =
                call.solved.and_then(|stride| self.sibling(member, call.scenario, stride));
            // One lock at a time, so that no two workers can wait for each other.
            if let Some(sibling) = sibling {
                desk.copy.copy_from(&sibling.point.lock());
            }
            let point = &mut **kept.insert(member.point.lock());
            if sibling.is_some() && point.is_empty() {
                point.inherit(&desk.copy, programs);
            }
            point
        } else {
            // A certificate works on a copy, which leaves the next step its warm start.
            desk.copy.copy_from(&member.point.lock());
            &mut desk.copy
        };
        let verdict = desk.space.solve(&scaled, analysis, point, stop);
        call.answer.work = desk.space.take_work();
        match (verdict.inspect_err(|_| point.clear())?, call.kind) {
            ((Outcome::Solved, gap), _) => scaled.report(point.x(programs), gap, call),
            ((safe @ Outcome::Unbounded, _), Kind::Bound)
            | ((safe @ Outcome::Infeasible, _), Kind::Policy | Kind::Ray) => {
                call.answer.outcome = safe
            }
            _ => {
                self.handovers.fetch_add(1, Relaxed);
                point.clear();
                let solution = ask_clarabel(&scaled, call, stop)?;
                if solution.outcome == Outcome::Solved {
                    point.restart_from(&scaled, &solution.x, &solution.multipliers);
                }
            }
        }
        if !member.keeps_factor {
            point.drop_factor();
        }
        Ok(())
    }
}

fn ask_clarabel(scaled: &Scaled, call: &mut Call, stop: &Stop) -> Result<conic::Solution> {
    let solution = conic::solve(scaled, stop)?;
    call.answer.work += solution.work;
    match solution.outcome {
        Outcome::Solved => scaled.report(&solution.x, solution.gap, call),
        other => call.answer.outcome = other,
    }
    Ok(solution)
}

impl Oracle for Native {
    fn workers(&self) -> usize {
        self.desks.len()
    }

    /// Waits are short here, and so a run's course does not depend on the number of threads.
    fn breadth(&self) -> usize {
        1
    }

    fn solve(&self, worker: usize, calls: &mut [Call], stop: &Stop) -> Result<()> {
        let mut desk = self.desks[worker % self.desks.len()].lock();
        calls.iter_mut().try_for_each(|call| {
            stop.check()?;
            self.soften(call, STIFFEST);
            self.answer(&mut desk, call, stop)?;
            if call.answer.outcome == Outcome::Failed && self.soften(call, 2.0 * SOFTENED) {
                self.answer(&mut desk, call, stop)?;
            }
            Ok(())
        })
    }
}
