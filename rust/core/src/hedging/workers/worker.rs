//! One worker thread. It takes part in the driver's job if there is one, else does a piece of the
//! background task if there is one to do, else sleeps.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Acquire;
use std::thread::{self, Thread};

use parking_lot::{Mutex, RwLock};

use crate::oracle::{Call, Kind, Oracle, Placement};
use crate::runtime::{Stats, panic_error};
use crate::{Error, Result, Stop};

/// Work that the driver waits for. It returns whether the worker had a part in it.
pub(super) type Job<'a> = dyn Fn(&mut Worker) -> Result<bool> + Sync + 'a;
/// Does one piece of work, or returns false if there is none to do.
pub(super) type Task = Box<dyn FnMut(&mut Worker) -> Result<bool>>;
/// Makes each worker's own instance of the background task.
pub(super) type Background = Arc<dyn Fn() -> Task + Send + Sync>;

/// One thread's access to the oracle, and its reusable calls.
pub struct Worker {
    pub index: usize,
    pub calls: Vec<Call>,
    pub placement: Option<Arc<Placement>>,
    shared: Arc<Shared>,
}

impl Worker {
    pub fn batch(&self) -> usize {
        self.shared.oracle.batch(self.index).max(1)
    }

    pub fn reserve(&mut self, count: usize) {
        if self.calls.len() < count {
            self.calls.resize_with(count, Call::default);
        }
    }

    /// Answers the first `count` calls.
    pub fn solve(&mut self, count: usize) -> Result<()> {
        let (Shared { oracle, stop, stats, .. }, calls) = (&*self.shared, &mut self.calls[..count]);
        stop.check()?;
        oracle.solve(self.index, calls, stop)?;
        calls.iter().for_each(|call| stats.count(call.kind != Kind::Step, call.answer.fell_back));
        Ok(())
    }

    pub fn wake_driver(&self) {
        self.shared.driver.read().unpark();
    }
}

pub(super) struct Shared {
    pub oracle: Arc<dyn Oracle>,
    pub stop: Stop,
    pub stats: Stats,
    pub driver: RwLock<Thread>,
    /// Grows with each change to `control`, so that a busy worker can poll it without the lock.
    /// Release and Acquire only make a change visible sooner; the lock is what guards the data.
    pub version: AtomicU64,
    pub control: Mutex<Control>,
}

/// What the driver asks of the workers, and what they report.
#[derive(Default)]
pub(super) struct Control {
    pub job: Option<&'static Job<'static>>,
    /// The number of jobs so far, by which a worker knows a new one.
    pub jobs: u64,
    /// How many workers are inside the job, and how many more must finish it.
    pub inside: usize,
    pub awaited: usize,
    pub background: Option<Background>,
    pub placement: Option<Arc<Placement>>,
    pub error: Option<Error>,
    pub shut_down: bool,
}

impl Shared {
    pub fn fail(&self, error: Error) {
        if !matches!(error, Error::Stopped) {
            self.control.lock().error.get_or_insert(error);
            self.stop.set(true);
        }
        self.driver.read().unpark();
    }

    /// An error or a panic goes to the driver, and counts as false here.
    fn guarded(&self, work: impl FnOnce() -> Result<bool>) -> bool {
        let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|p| Err(panic_error(p)));
        outcome.map_err(|error| self.fail(error)).unwrap_or(false)
    }
}

pub(super) fn serve(index: usize, shared: Arc<Shared>) {
    let mut worker = Worker { index, calls: Vec::new(), placement: None, shared: shared.clone() };
    let (mut version, mut jobs) = (u64::MAX, 0);
    let mut background: Option<(Background, Task)> = None;
    loop {
        let latest = shared.version.load(Acquire);
        if latest != version {
            version = latest;
            let mut control = shared.control.lock();
            if control.shut_down {
                return;
            }
            // The task keeps its state for as long as the driver leaves it in place.
            background = control.background.as_ref().map(|make| {
                let kept = background.take().filter(|(known, _)| Arc::ptr_eq(known, make));
                kept.unwrap_or_else(|| (make.clone(), make()))
            });
            worker.placement.clone_from(&control.placement);
            if let Some(job) = control.job.filter(|_| control.jobs != jobs && control.awaited > 0) {
                (jobs, control.inside) = (control.jobs, control.inside + 1);
                drop(control);
                let took_part = usize::from(shared.guarded(|| job(&mut worker)));
                let mut control = shared.control.lock();
                (control.inside, control.awaited) =
                    (control.inside - 1, control.awaited.saturating_sub(took_part));
                if control.inside == 0 {
                    drop(control);
                    worker.wake_driver();
                }
            }
            continue;
        }
        let task = background.as_mut().filter(|_| !shared.stop.is_raised());
        if !task.is_some_and(|(_, task)| shared.guarded(|| task(&mut worker))) {
            thread::park();
        }
    }
}
