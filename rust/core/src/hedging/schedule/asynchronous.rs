//! Each worker steps by itself, from a z that may be stale. The master takes no lock for a step.
//!
//! The counters here are relaxed: each is a number by itself, and z changes hands through the
//! state's claims.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use crossbeam_utils::CachePadded;

use super::rounds::Rounds;
use super::{Schedule, Steps};
use crate::Result;
use crate::hedging::master::{Reading, Sampler, State, Written};
use crate::hedging::parameters::steps::*;
use crate::hedging::workers::{ThreadPool, Worker};
use crate::runtime::AtomicF64;

#[derive(Clone, Copy, Debug)]
pub enum Stepsize {
    /// The synchronous methods' step for delays of up to half a pass, and 1 from a whole pass on.
    /// It is cut back towards the paper's whenever the residual grows.
    Auto,
    /// The paper's, for the largest delay seen.
    Theory,
    Constant(f64),
}

pub struct Asynchronous {
    common: Arc<Common>,
    passes: u64,
    /// The number of passes at the end of the last round.
    round_end: u64,
    /// The writes and their total delay at the end of the last pass.
    counted: (u64, u64),
    least_residual: f64,
    /// The automatic step without delays, and the share of it that the residuals allow.
    longest: f64,
    damping: f64,
}

struct Common {
    state: Arc<State>,
    sampler: Sampler,
    rounds: Rounds,
    only_overdue: AtomicBool,
    rule: Stepsize,
    automatic: AtomicF64,
    /// The steps that may begin, and the number of writes that ends the present pass.
    allowed: AtomicU64,
    goal: AtomicU64,
    begun: CachePadded<AtomicU64>,
    draws: CachePadded<AtomicU64>,
    total_delay: CachePadded<AtomicU64>,
    pass_delay: AtomicU64,
    largest_delay: AtomicU64,
}

/// What one worker keeps between steps.
#[derive(Default)]
struct Local {
    /// One each for the worker's calls.
    readings: Vec<Reading>,
    admitted: Vec<bool>,
    /// The worker's own position in the sequence of draws, where scenarios have owners.
    draws: u64,
}

impl Asynchronous {
    pub fn new(state: Arc<State>, sampler: Sampler, rule: Stepsize, longest: f64) -> Self {
        let common = Arc::new(Common {
            rounds: Rounds::new(&sampler, state.sharing.scenarios()),
            only_overdue: AtomicBool::new(false),
            state,
            sampler,
            rule,
            automatic: AtomicF64::default(),
            allowed: AtomicU64::new(0),
            goal: AtomicU64::new(0),
            begun: CachePadded::default(),
            draws: CachePadded::default(),
            total_delay: CachePadded::default(),
            pass_delay: AtomicU64::new(0),
            largest_delay: AtomicU64::new(0),
        });
        common.automatic.set(1.0);
        Self {
            common,
            passes: 0,
            round_end: 0,
            counted: (0, 0),
            least_residual: f64::INFINITY,
            longest,
            damping: 1.0,
        }
    }

    /// Lets the steps go on to the end of this pass, and returns how many that makes.
    fn allow(&self, pool: &ThreadPool, pass: u64) -> u64 {
        let allowed = pass * self.common.state.sharing.scenarios() as u64;
        if self.common.allowed.swap(allowed, Relaxed) == 0 {
            let (common, workers) = (self.common.clone(), pool.size());
            pool.set_background(Some(Arc::new(move || {
                let (common, mut local) = (common.clone(), Local::default());
                Box::new(move |worker| common.step(worker, &mut local, workers))
            })));
        }
        pool.wake();
        allowed
    }
}

impl Schedule for Asynchronous {
    fn begin(&mut self, pool: &ThreadPool, left: u64) {
        if pool.has_placement() && left > 0 {
            self.allow(pool, left.min(LONGEST_ROUND));
        }
    }

    fn pass(&mut self, pool: &ThreadPool, left: u64) -> Result<Steps> {
        let common = &self.common;
        let scenarios = common.state.sharing.scenarios() as u64;
        let goal = (self.passes + 1) * scenarios;
        common.goal.store(goal, Relaxed);
        let is_behind = common.state.updates() >= goal + scenarios;
        let is_late = self.passes >= self.round_end + LONGEST_ROUND;
        // Workers run ahead, so that none waits for the slowest or for the driver. With owners a
        // certificate leaves most of them free, for as long as several passes take.
        let lead = if pool.has_placement() { LONGEST_ROUND } else { 1 };
        common.only_overdue.store(is_late, Relaxed);
        let allowed = self.allow(pool, self.passes + 1 + lead.min(left));
        if is_late {
            let waited = pool.wait(|| common.rounds.may_end() || common.state.updates() >= allowed);
            common.only_overdue.store(false, Relaxed);
            waited?;
        }
        pool.wait(|| common.state.updates() >= goal)?;
        self.passes += 1;
        let ends_round = (is_late || !is_behind) && common.rounds.may_end();
        if ends_round {
            self.round_end = self.passes;
            common.rounds.end();
        }
        let counted = (common.state.updates(), common.total_delay.load(Relaxed));
        let (writes, delay) = (counted.0 - self.counted.0, counted.1 - self.counted.1);
        self.counted = counted;
        let max_delay = common.pass_delay.swap(0, Relaxed);
        let mean_delay = (delay as f64 / writes.max(1) as f64).min(max_delay as f64);
        let stepsize = common.length(1.0 / scenarios as f64);
        let promptness = (2.0 - 2.0 * mean_delay / scenarios as f64).clamp(0.0, 1.0);
        if writes > 0 {
            common.automatic.set(self.damping * (1.0 + (self.longest - 1.0) * promptness));
        }
        Ok(Steps { stepsize, mean_delay, max_delay, ends_round })
    }

    fn observe(&mut self, residual: Option<f64>) {
        match residual {
            Some(residual) if residual > DIVERGENCE * self.least_residual => {
                self.damping = (SHRINK * self.damping).max(MIN_DAMPING)
            }
            Some(residual) if residual < self.least_residual => {
                self.damping = (GROW * self.damping).min(1.0)
            }
            Some(_) => return,
            None => {}
        }
        self.least_residual = residual.unwrap_or(f64::INFINITY);
    }
}

impl Common {
    /// The step for a scenario that is drawn with this chance.
    fn length(&self, chance: f64) -> f64 {
        let (least, delay) = (self.sampler.least_chance(), self.largest_delay.load(Relaxed));
        let theory =
            || 2.0 * THEORY_FACTOR * least / chance / (2.0 * delay as f64 * least.sqrt() + 1.0);
        match self.rule {
            Stepsize::Constant(step) => step,
            Stepsize::Theory => theory(),
            Stepsize::Auto => self.automatic.get().max(theory().min(1.0)),
        }
    }

    fn step(&self, worker: &mut Worker, local: &mut Local, workers: usize) -> Result<bool> {
        let scenarios = self.state.sharing.scenarios();
        let mine = worker.placement.as_ref().map_or(scenarios, |held| held.count(worker.index));
        // With very many scenarios, taking a few at once reduces contention on the counters.
        let batch = worker.batch().max((scenarios / (256 * workers)).min(16)).min(mine) as u64;
        let allowed = self.allowed.load(Relaxed);
        let begin = |begun: u64| (begun < allowed && batch > 0).then(|| allowed.min(begun + batch));
        let Ok(begun) = self.begun.fetch_update(Relaxed, Relaxed, begin) else { return Ok(false) };
        let granted = batch.min(allowed - begun) as usize;
        let count = self.claim(worker, local, granted);
        let solved = if count == 0 { Ok(()) } else { worker.solve(count) };
        local.admitted.clear();
        let admit = |call| self.state.admits(call).map(|good| local.admitted.push(good));
        let solved = solved.and_then(|()| worker.calls[..count].iter().try_for_each(admit));
        let written = if solved.is_ok() { count } else { 0 };
        self.write(worker, &local.readings[..written], &local.admitted);
        worker.calls[..count].iter().for_each(|call| self.state.release(call.scenario));
        if written < granted {
            self.begun.fetch_sub((granted - written) as u64, Relaxed);
            let is_lasting = worker.placement.is_some() || self.only_overdue.load(Relaxed);
            if is_lasting && count == 0 { thread::park_timeout(IDLE) } else { thread::yield_now() }
        }
        solved.map(|()| true)
    }

    /// Draws and reads up to `wanted` scenarios that no other worker has.
    fn claim(&self, worker: &mut Worker, local: &mut Local, wanted: usize) -> usize {
        local.readings.resize_with(worker.calls.len().max(wanted), Reading::default);
        worker.reserve(wanted);
        let (mut count, mut patience) = (0, 2 * self.state.sharing.scenarios() + 16);
        while count < wanted && patience > 0 {
            let missing = (wanted - count) as u64;
            // With owners, each worker goes through all the draws at its own pace.
            let first = match worker.placement {
                Some(_) => local.draws,
                None => self.draws.fetch_add(missing, Relaxed),
            };
            local.draws = first + missing;
            for scenario in (first..first + missing).map(|k| self.sampler.draw(k)) {
                if self.may_take(worker, scenario) && self.state.claim(scenario) {
                    let (call, reading) = (&mut worker.calls[count], &mut local.readings[count]);
                    self.state.read(worker.index, scenario, call, reading);
                    count += 1;
                }
                patience = patience.saturating_sub(1);
            }
        }
        count
    }

    fn may_take(&self, worker: &Worker, scenario: usize) -> bool {
        let only_overdue = self.only_overdue.load(Relaxed);
        match &worker.placement {
            // Copies are on slow workers, for whom a round should not have to wait.
            Some(held) if held.owner(scenario) != worker.index => {
                held.copies(worker.index).contains(&scenario)
                    && !only_overdue
                    && !self.rounds.is_overdue(scenario)
            }
            _ => !only_overdue || self.rounds.is_overdue(scenario),
        }
    }

    fn write(&self, worker: &Worker, readings: &[Reading], admitted: &[bool]) {
        let (mut total, mut longest) = (0, 0);
        for ((call, reading), admitted) in worker.calls.iter().zip(readings).zip(admitted) {
            let step = self.length(self.sampler.chance(call.scenario));
            let Written { writes, delay, void } = match admitted {
                true => self.state.write(worker.index, call, reading, step),
                false => self.state.skip(reading),
            };
            if !void {
                self.rounds.note_step(call.scenario);
            }
            (total, longest) = (total + delay, longest.max(delay));
            if writes == self.goal.load(Relaxed) || self.only_overdue.load(Relaxed) {
                worker.wake_driver();
            }
        }
        self.total_delay.fetch_add(total, Relaxed);
        for most in [&self.pass_delay, &self.largest_delay] {
            if longest > most.load(Relaxed) {
                most.fetch_max(longest, Relaxed);
            }
        }
    }
}
