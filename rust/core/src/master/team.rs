//! The worker threads, as the driver sees them: it posts jobs for them and waits.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::Ticket;
use super::worker::{Background, Board, Job, Shared, Worker, serve};
use crate::oracle::{Call, Oracle};
use crate::{Error, Result, Stop};

/// How often the waiting driver looks at the clock and for signals.
const POLL: Duration = Duration::from_millis(20);

/// Called on the driver's thread while it waits. An error ends the work in hand.
pub type Poll = Box<dyn Fn() -> Result<()> + Send + Sync>;

pub struct Team {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
    poll: Poll,
    polled: Mutex<Instant>,
    pub deadline: Option<Instant>,
}

impl Team {
    pub fn new(oracle: Arc<dyn Oracle>, poll: Poll) -> Result<Self> {
        let shared = Arc::new(Shared {
            oracle,
            stop: Stop::default(),
            driver: RwLock::new(thread::current()),
            version: AtomicU64::new(0),
            board: Mutex::default(),
        });
        let polled = Mutex::new(Instant::now());
        let mut team = Self { shared, threads: Vec::new(), poll, polled, deadline: None };
        team.muster()?;
        Ok(team)
    }

    pub fn size(&self) -> usize {
        self.threads.len()
    }

    pub fn breadth(&self) -> usize {
        self.shared.oracle.breadth()
    }

    /// Whether scenarios are tied to workers, so that some must wait for others in a job.
    pub fn has_owners(&self) -> bool {
        self.shared.board.lock().placement.is_some()
    }

    /// Catches up with the oracle's number of workers and its placement.
    pub fn muster(&mut self) -> Result<()> {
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
            self.post(|board| board.placement = placement.map(Arc::new));
        }
        Ok(())
    }

    pub fn set_background(&self, background: Option<Background>) {
        self.post(|board| board.background = background);
    }

    /// Allows work again after a stop.
    pub fn resume(&self) {
        self.shared.board.lock().error = None;
        self.shared.stop.set(false);
    }

    pub fn wake(&self) {
        self.threads.iter().for_each(|thread| thread.thread().unpark());
    }

    /// Waits for the background steps to make a condition true.
    pub fn wait(&self, done: impl Fn() -> bool) -> Result<()> {
        loop {
            self.watch();
            if self.shared.stop.is_raised() {
                return Err(self.shared.board.lock().error.take().unwrap_or(Error::Stopped));
            }
            if done() {
                return Ok(());
            }
            thread::park_timeout(POLL);
        }
    }

    /// Has the oracle answer one call for each of `scenarios`, which must be distinct.
    /// `ask` and `take` run on the workers, and get the place in that list.
    pub fn each(
        &self,
        scenarios: &[usize],
        ask: impl Fn(usize, &mut Call, &mut Ticket) + Sync,
        take: impl Fn(usize, &Call, &Ticket) -> Result<()> + Sync,
    ) -> Result<()> {
        let serve = |worker: &mut Worker, places: &mut dyn Iterator<Item = usize>, count: usize| {
            worker.reserve(count);
            let places: Vec<usize> = places.collect();
            for (k, &place) in places.iter().enumerate() {
                ask(place, &mut worker.calls[k], &mut worker.tickets[k]);
            }
            worker.solve(count)?;
            (0..count).try_for_each(|k| take(places[k], &worker.calls[k], &worker.tickets[k]))
        };
        let placement = self.shared.board.lock().placement.clone();
        if let Some(placement) = placement {
            let mut queues = vec![Vec::new(); self.size()];
            scenarios
                .iter()
                .enumerate()
                .for_each(|(place, &s)| queues[placement.owner(s)].push(place));
            let needed = queues.iter().filter(|queue| !queue.is_empty()).count();
            return self.run(needed, &|worker| {
                let (mut rest, mut batch);
                rest = &queues[worker.index][..];
                while !rest.is_empty() {
                    (batch, rest) = rest.split_at(worker.batch().min(rest.len()));
                    serve(worker, &mut batch.iter().copied(), batch.len())?;
                }
                Ok(!queues[worker.index].is_empty())
            });
        }
        let (next, fair) = (AtomicUsize::new(0), scenarios.len().div_ceil(4 * self.size()));
        self.run(1, &|worker| loop {
            let count = worker.batch().min(fair).max(1);
            // Relaxed: the counter only deals out places.
            let start = next.fetch_add(count, Relaxed);
            let mut places = start..scenarios.len().min(start + count);
            match places.len() {
                0 => return Ok(true),
                count => serve(worker, &mut places, count)?,
            }
        })
    }

    /// Offers a job to every worker, until `awaited` of them have done their part.
    pub fn run(&self, awaited: usize, job: &Job) -> Result<()> {
        /// Takes the job back and waits for those inside it, also when the driver unwinds.
        struct Recall<'a>(&'a Team);
        impl Drop for Recall<'_> {
            fn drop(&mut self) {
                self.0.shared.board.lock().job = None;
                while self.0.shared.board.lock().inside > 0 {
                    thread::park_timeout(POLL);
                    if !thread::panicking() {
                        self.0.watch();
                    }
                }
            }
        }
        let recall = Recall(self);
        // SAFETY: a worker takes the reference only under the board's lock, counting itself
        // `inside` until it is done with it, and `recall` outlasts all of those.
        let job = unsafe { std::mem::transmute::<&Job, &'static Job<'static>>(job) };
        self.post(|board| {
            (board.job, board.jobs, board.awaited) = (Some(job), board.jobs + 1, awaited)
        });
        let waited = self.wait(|| self.shared.board.lock().awaited == 0);
        drop(recall);
        waited.and_then(|()| self.wait(|| true))
    }

    fn post(&self, change: impl FnOnce(&mut Board)) {
        change(&mut self.shared.board.lock());
        self.shared.version.fetch_add(1, Release);
        self.wake();
    }

    fn watch(&self) {
        let now = Instant::now();
        if self.deadline.is_some_and(|deadline| now >= deadline) {
            self.shared.stop.set(true);
        }
        let mut polled = self.polled.lock();
        if now >= *polled + POLL / 2 {
            *polled = now;
            if let Err(error) = (self.poll)() {
                self.shared.fail(error);
            }
        }
    }

    /// Stops the workers and waits for their end.
    pub fn dismiss(&mut self) {
        self.shared.stop.set(true);
        self.post(|board| (board.dismissed, board.background) = (true, None));
        for thread in self.threads.drain(..) {
            // A worker catches its own panics, so there is nothing to report.
            let _ = thread.join();
        }
    }
}

impl Drop for Team {
    fn drop(&mut self) {
        self.dismiss();
    }
}
