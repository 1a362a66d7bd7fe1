//! One worker thread. It takes part in the driver's job if there is one, else takes a
//! background step if there is one to take, else sleeps.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Acquire;
use std::thread::{self, Thread};

use parking_lot::{Mutex, RwLock};

use super::Ticket;
use crate::oracle::{Call, Oracle, Placement};
use crate::{Error, Result, Stop};

/// Returns whether the worker had a part in it.
pub(super) type Job<'a> = dyn Fn(&mut Worker) -> Result<bool> + Sync + 'a;
/// Takes one step, or returns false if there is none to take.
pub(super) type Background = Arc<dyn Fn(&mut Worker) -> Result<bool> + Send + Sync>;

/// One thread's view of the run, and its reusable calls.
pub struct Worker {
    pub index: usize,
    pub calls: Vec<Call>,
    pub tickets: Vec<Ticket>,
    pub placement: Option<Arc<Placement>>,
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

pub(super) struct Shared {
    pub oracle: Arc<dyn Oracle>,
    pub stop: Stop,
    pub driver: RwLock<Thread>,
    /// Grows with each change to the board, so that a busy worker need not lock it to look.
    /// Release and Acquire only hasten that look; the lock is what guards the board.
    pub version: AtomicU64,
    pub board: Mutex<Board>,
}

#[derive(Default)]
pub(super) struct Board {
    pub job: Option<&'static Job<'static>>,
    pub jobs: u64,
    /// How many workers are inside the job, and how many more must finish it.
    pub inside: usize,
    pub awaited: usize,
    pub background: Option<Background>,
    pub placement: Option<Arc<Placement>>,
    pub error: Option<Error>,
    pub dismissed: bool,
}

impl Shared {
    pub fn fail(&self, error: Error) {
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

pub(super) fn serve(index: usize, shared: Arc<Shared>) {
    let (calls, tickets) = (Vec::new(), Vec::new());
    let mut worker =
        Worker { index, calls, tickets, placement: None, draws: 0, shared: shared.clone() };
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
            worker.placement.clone_from(&board.placement);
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
