//! The worker threads, as the driver sees them: it posts jobs for them and waits.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use parking_lot::{Mutex, RwLock};

use super::worker::{Background, Control, Job, Shared, Worker, serve};
use crate::oracle::{Call, Oracle};
use crate::runtime::{POLL, Poll, Stats};
use crate::{Error, Result, Stop};

pub struct ThreadPool {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
    poll: Poll,
    polled: Mutex<Instant>,
    pub deadline: Option<Instant>,
    /// Whether the calls must not depend on the number of threads.
    pub must_repeat: bool,
}

impl ThreadPool {
    pub fn new(oracle: Arc<dyn Oracle>, poll: Poll) -> Result<Self> {
        let shared = Arc::new(Shared {
            oracle,
            stop: Stop::default(),
            stats: Stats::default(),
            driver: RwLock::new(thread::current()),
            version: AtomicU64::new(0),
            control: Mutex::default(),
        });
        let polled = Mutex::new(Instant::now());
        let mut pool =
            Self { shared, threads: Vec::new(), poll, polled, deadline: None, must_repeat: true };
        pool.sync_workers()?;
        Ok(pool)
    }

    pub fn size(&self) -> usize {
        self.threads.len()
    }

    pub fn stats(&self) -> &Stats {
        &self.shared.stats
    }

    /// Raised when the work in hand is to be abandoned.
    pub fn stop(&self) -> &Stop {
        &self.shared.stop
    }

    /// The fewest calls to hand out at once.
    pub fn parallelism(&self) -> usize {
        self.shared.oracle.parallelism().max(if self.must_repeat { 1 } else { self.size() })
    }

    /// Whether handing out calls takes long, so that they should come in few and large lots.
    pub fn is_remote(&self) -> bool {
        self.shared.oracle.parallelism() > 1
    }

    /// Whether scenarios are tied to workers, so that some must wait for others in a job.
    pub fn has_placement(&self) -> bool {
        self.shared.control.lock().placement.is_some()
    }

    /// Starts any threads that the oracle now asks for, and reads its placement again.
    pub fn sync_workers(&mut self) -> Result<()> {
        *self.shared.driver.write() = thread::current();
        let placement = self.shared.oracle.placement()?;
        let named = placement.as_ref().map_or(1, |placement| placement.workers());
        for index in self.threads.len()..self.shared.oracle.workers().max(named) {
            let shared = self.shared.clone();
            let thread = thread::Builder::new()
                .name(format!("rph-{index}"))
                .spawn(move || serve(index, shared));
            self.threads.push(thread.map_err(|error| {
                Error::Solve(format!(
                    "thread {index} could not start ({error}); ask for fewer threads"
                ))
            })?);
        }
        if placement.is_some() {
            self.post(|control| control.placement = placement.map(Arc::new));
        }
        Ok(())
    }

    /// Sets what the workers do while the driver has no job for them.
    pub fn set_background(&self, background: Option<Background>) {
        self.post(|control| control.background = background);
    }

    /// Allows work again after a stop.
    pub fn resume(&self) {
        self.shared.control.lock().error = None;
        self.shared.stop.set(false);
    }

    pub fn wake(&self) {
        self.threads.iter().for_each(|thread| thread.thread().unpark());
    }

    /// Waits for the workers to make a condition true.
    pub fn wait(&self, done: impl Fn() -> bool) -> Result<()> {
        loop {
            self.check_deadline();
            if self.shared.stop.is_raised() {
                return Err(self.shared.control.lock().error.take().unwrap_or(Error::Stopped));
            }
            if done() {
                return Ok(());
            }
            thread::park_timeout(POLL);
        }
    }

    /// Has the oracle answer one call for each of `scenarios`, which must be distinct.
    ///
    /// `ask` prepares the call for an index of that list, and `take` gets the answered call with
    /// whatever `ask` returned. Both run on the workers. The results are in the list's order.
    pub fn map<T, R: Send + Sync>(
        &self,
        scenarios: &[usize],
        ask: impl Fn(usize, &mut Call) -> T + Sync,
        take: impl Fn(&Call, T) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let results: Vec<OnceLock<R>> = scenarios.iter().map(|_| OnceLock::new()).collect();
        self.distribute(scenarios, |worker, indices| {
            worker.reserve(indices.len());
            let asked: Vec<T> =
                indices.iter().zip(&mut worker.calls).map(|(&k, call)| ask(k, call)).collect();
            worker.solve(indices.len())?;
            for ((&k, call), asked) in indices.iter().zip(&worker.calls).zip(asked) {
                let result = take(call, asked)?;
                results[k].get_or_init(|| result);
            }
            Ok(())
        })?;
        results.into_iter().map(|result| result.into_inner().ok_or(Error::Stopped)).collect()
    }

    /// Hands out the indices of `scenarios` in batches: to their owners, or else to whoever is
    /// free.
    fn distribute(
        &self,
        scenarios: &[usize],
        serve: impl Fn(&mut Worker, &[usize]) -> Result<()> + Sync,
    ) -> Result<()> {
        let placement = self.shared.control.lock().placement.clone();
        if let Some(placement) = placement {
            let mut queues = vec![Vec::new(); self.size()];
            scenarios.iter().enumerate().for_each(|(k, &s)| queues[placement.owner(s)].push(k));
            let needed = queues.iter().filter(|queue| !queue.is_empty()).count();
            return self.run(needed, &|worker| {
                let (mut rest, mut batch);
                rest = &queues[worker.index][..];
                while !rest.is_empty() {
                    (batch, rest) = rest.split_at(worker.batch().min(rest.len()));
                    serve(worker, batch)?;
                }
                Ok(!queues[worker.index].is_empty())
            });
        }
        let (next, fair) = (AtomicUsize::new(0), scenarios.len().div_ceil(4 * self.size()));
        let indices: Vec<usize> = (0..scenarios.len()).collect();
        self.run(1, &|worker| loop {
            let count = worker.batch().min(fair).max(1);
            // Relaxed: the counter only hands out indices.
            let start = next.fetch_add(count, Relaxed);
            if start >= indices.len() {
                return Ok(true);
            }
            serve(worker, &indices[start..indices.len().min(start + count)])?;
        })
    }

    /// Offers a job to every worker, until `awaited` of them have done their part.
    pub fn run(&self, awaited: usize, job: &Job) -> Result<()> {
        /// Takes the job back and waits for those inside it, also when the driver unwinds.
        struct Withdraw<'a>(&'a ThreadPool);
        impl Drop for Withdraw<'_> {
            fn drop(&mut self) {
                self.0.shared.control.lock().job = None;
                while self.0.shared.control.lock().inside > 0 {
                    thread::park_timeout(POLL);
                    if !thread::panicking() {
                        self.0.check_deadline();
                    }
                }
            }
        }
        let withdraw = Withdraw(self);
        // SAFETY: a worker takes the reference only under the control's lock, counting itself
        // `inside` until it is done with it, and `withdraw` outlasts all of those.
        let job = unsafe { std::mem::transmute::<&Job, &'static Job<'static>>(job) };
        self.post(|control| {
            (control.job, control.jobs, control.awaited) = (Some(job), control.jobs + 1, awaited)
        });
        let waited = self.wait(|| self.shared.control.lock().awaited == 0);
        drop(withdraw);
        waited.and_then(|()| self.wait(|| true))
    }

    fn post(&self, change: impl FnOnce(&mut Control)) {
        change(&mut self.shared.control.lock());
        self.shared.version.fetch_add(1, Release);
        self.wake();
    }

    /// Raises the stop flag if the deadline has passed or `poll` fails.
    fn check_deadline(&self) {
        let now = Instant::now();
        if self.deadline.is_some_and(|deadline| now >= deadline) {
            self.shared.stop.set(true);
        }
        let mut polled = self.polled.lock();
        if now >= *polled + POLL / 2 {
            *polled = now;
            if let Err(error) = (self.poll)(&self.shared.stop) {
                self.shared.fail(error);
            }
        }
    }

    /// Stops the workers and waits for their end.
    pub fn shut_down(&mut self) {
        self.shared.stop.set(true);
        self.post(|control| (control.shut_down, control.background) = (true, None));
        for thread in self.threads.drain(..) {
            // A worker catches its own panics, so there is nothing to report.
            let _ = thread.join();
        }
    }
}

impl Drop for ThreadPool {
    fn drop(&mut self) {
        self.shut_down();
    }
}
