//! The worker threads. Each takes part in the driver's job if there is one, else takes a
//! background step if there is one to take, else sleeps.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::Ticket;
use crate::oracle::{Call, Oracle};
use crate::{Error, Result, Stop};

/// How often the waiting driver looks at the clock and for signals.
const POLL: Duration = Duration::from_millis(20);

/// Called on the driver's thread while it waits. An error ends the work in hand.
pub type Poll = Box<dyn Fn() -> Result<()> + Send + Sync>;
/// Returns whether the worker had a part in it.
type Job<'a> = dyn Fn(&mut Worker) -> Result<bool> + Sync + 'a;
/// Takes one step, or returns false if there is none to take.
type Background = Arc<dyn Fn(&mut Worker) -> Result<bool> + Send + Sync>;

/// One thread's view of the run, and its reusable calls.
pub struct Worker {
    pub index: usize,
    pub calls: Vec<Call>,
    pub tickets: Vec<Ticket>,
    /// The oracle's choice of a worker for each scenario.
    pub owners: Option<Arc<Vec<usize>>>,
    /// This worker's place in the sequence of draws, where scenarios have owners.
    pub draws: u64,
    shared: Arc<Shared>,
}

impl Worker {
    pub fn batch(&self) -> usize {
        self.shared.oracle.batch(self.index).max(1)
    }

    pub fn reserve(&mut self, count: usize) {
        if self.calls.len() < count {
            self.calls.resize_with(count, Call::default);
            self.tickets.resize_with(count, Ticket::default);
        }
    }

    /// Answers the first `count` calls.
    pub fn solve(&mut self, count: usize) -> Result<()> {
        self.shared.stop.check()?;
        self.shared.oracle.solve(self.index, &mut self.calls[..count], &self.shared.stop)
    }

    pub fn wake_driver(&self) {
        self.shared.driver.read().unpark();
    }
}

struct Shared {
    oracle: Arc<dyn Oracle>,
    stop: Stop,
    driver: RwLock<Thread>,
    /// Grows with each change to the board, so that a busy worker need not lock it to look.
    /// Release and Acquire only hasten that look; the lock is what guards the board.
    version: AtomicU64,
    board: Mutex<Board>,
}

#[derive(Default)]
struct Board {
    job: Option<&'static Job<'static>>,
    jobs: u64,
    /// How many workers are inside the job, and how many more must finish it.
    inside: usize,
    awaited: usize,
    background: Option<Background>,
    owners: Option<Arc<Vec<usize>>>,
    error: Option<Error>,
    dismissed: bool,
}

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

    /// Catches up with the oracle's number of workers and its owners.
    pub fn muster(&mut self) -> Result<()> {
        *self.shared.driver.write() = thread::current();
        let owners = self.shared.oracle.owners()?;
        let named = owners.iter().flatten().max().map_or(1, |last| last + 1);
        for index in self.threads.len()..self.shared.oracle.workers().max(named) {
            let shared = self.shared.clone();
            let worker =
                Worker { index, calls: vec![], tickets: vec![], owners: None, draws: 0, shared };
            let thread =
                thread::Builder::new().name(format!("rph-{index}")).spawn(|| serve(worker));
            self.threads.push(thread.map_err(|error| {
                Error::Solve(format!(
                    "thread {index} could not start ({error}); ask for fewer threads"
                ))
            })?);
        }
        if owners.is_some() {
            self.post(|board| board.owners = owners.map(Arc::new));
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
        let owners = self.shared.board.lock().owners.clone();
        if let Some(owners) = owners {
            let mut queues = vec![Vec::new(); self.size()];
            scenarios.iter().enumerate().for_each(|(place, &s)| queues[owners[s]].push(place));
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

impl Shared {
    fn fail(&self, error: Error) {
        if !matches!(error, Error::Stopped) {
            self.board.lock().error.get_or_insert(error);
            self.stop.set(true);
        }
        self.driver.read().unpark();
    }

    fn attempt<T: Default>(&self, work: impl FnOnce() -> Result<T>) -> T {
        let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no reason given");
            Err(Error::Solve(format!("a worker failed: {text}")))
        });
        outcome.map_err(|error| self.fail(error)).unwrap_or_default()
    }
}

fn serve(mut worker: Worker) {
    let shared = worker.shared.clone();
    let (mut version, mut jobs, mut background) = (u64::MAX, 0, None);
    loop {
        let latest = shared.version.load(Acquire);
        if latest != version {
            version = latest;
            let mut board = shared.board.lock();
            if board.dismissed {
                return;
            }
            background.clone_from(&board.background);
            worker.owners.clone_from(&board.owners);
            if let Some(job) = board.job.filter(|_| board.jobs != jobs && board.awaited > 0) {
                (jobs, board.inside) = (board.jobs, board.inside + 1);
                drop(board);
                let took_part = usize::from(shared.attempt(|| job(&mut worker)));
                let mut board = shared.board.lock();
                (board.inside, board.awaited) =
                    (board.inside - 1, board.awaited.saturating_sub(took_part));
                if board.inside == 0 {
                    drop(board);
                    worker.wake_driver();
                }
            }
            continue;
        }
        let step = background.as_ref().filter(|_| !shared.stop.is_raised());
        if !step.is_some_and(|step| shared.attempt(|| step(&mut worker))) {
            thread::park();
        }
    }
}
