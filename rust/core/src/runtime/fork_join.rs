//! Worker threads for work that divides recursively, with the driver's watch over them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use super::watch::{POLL, Poll, panic_error};
use crate::{Error, Result, Stop};

/// A walk down a tree recurses once for each stage.
const STACK: usize = 64 << 20;

pub struct ForkJoin {
    pool: Option<rayon::ThreadPool>,
    threads: Vec<JoinHandle<()>>,
    poll: Poll,
    pub stop: Stop,
    pub deadline: Option<Instant>,
}

impl ForkJoin {
    pub fn new(count: usize, poll: Poll) -> Result<Self> {
        Self::with_stack(count, STACK, poll)
    }

    pub fn with_stack(count: usize, bytes: usize, poll: Poll) -> Result<Self> {
        let mut threads = Vec::new();
        let builder = rayon::ThreadPoolBuilder::new().num_threads(count).spawn_handler(|worker| {
            let builder = thread::Builder::new().name(format!("rph-{}", worker.index()));
            threads.push(builder.stack_size(bytes).spawn(|| worker.run())?);
            Ok(())
        });
        let pool = builder.build().map_err(|error| {
            Error::Solve(format!("a thread could not start ({error}); ask for fewer threads"))
        })?;
        Ok(Self { pool: Some(pool), threads, poll, stop: Stop::default(), deadline: None })
    }

    pub fn is_late(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// Runs `work` on the workers, whose parallel iterators then share them. The caller's thread
    /// raises the stop flag when the deadline passes or `poll` fails.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let ((sender, receiver), mut failure) = (channel(), None);
        self.stop.set(false);
        (self.poll)(&self.stop)?;
        let outcome = self.pool.as_ref().ok_or(Error::Stopped)?.in_place_scope(|scope| {
            scope.spawn(move |_| {
                let outcome = catch_unwind(AssertUnwindSafe(work));
                // The receiver outlives the scope, so this cannot fail.
                let _ = sender.send(outcome.unwrap_or_else(|panic| Err(panic_error(panic))));
            });
            loop {
                match receiver.recv_timeout(POLL) {
                    Err(RecvTimeoutError::Timeout) => {}
                    ended => return ended.unwrap_or(Err(Error::Stopped)),
                }
                if failure.is_none() {
                    failure = (self.poll)(&self.stop).err();
                }
                if failure.is_some() || self.is_late() {
                    self.stop.set(true);
                }
            }
        });
        failure.map_or(outcome, Err)
    }

    /// Waits for the workers' end.
    pub fn shut_down(&mut self) {
        self.pool = None;
        // A job catches its own panics, so there is nothing to report.
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Drop for ForkJoin {
    fn drop(&mut self) {
        self.shut_down();
    }
}
