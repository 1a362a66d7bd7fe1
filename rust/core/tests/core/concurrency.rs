//! The asynchronous master under stress, with sums that floating point keeps exact.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use rph_core::hedging::master::{Sampler, Sampling, Snapshot, State};
use rph_core::hedging::schedule::{Method, Stepsize};
use rph_core::hedging::workers::ThreadPool;
use rph_core::model::{Sharing, Tree};
use rph_core::oracle::{Call, Oracle, Outcome};
use rph_core::{Result, Stop};

/// Answers so that every step adds exactly 1 to its scenario's z. A z of k gives the centre
/// 2x - k, so the oracle can find x only if no step of that scenario was lost or doubled.
struct Counter {
    workers: usize,
    batch: usize,
    busy: Vec<AtomicBool>,
    steps: Vec<AtomicU64>,
}

impl Oracle for Counter {
    fn workers(&self) -> usize {
        self.workers
    }

    fn batch(&self, _worker: usize) -> usize {
        self.batch
    }

    fn solve(&self, _worker: usize, calls: &mut [Call], _stop: &Stop) -> Result<()> {
        for call in calls {
            assert!(!self.busy[call.scenario].swap(true, SeqCst), "two workers have one scenario");
            let z = self.steps[call.scenario].fetch_add(1, SeqCst);
            call.answer.y =
                call.center.iter().map(|center| (center + z as f64) / 2.0 + 1.0).collect();
            call.answer.outcome = Outcome::Solved;
            if z.is_multiple_of(7) {
                std::thread::yield_now();
            }
            self.busy[call.scenario].store(false, SeqCst);
        }
        Ok(())
    }
}

#[test]
fn no_update_is_lost() {
    const PASSES: u64 = 300;
    for (workers, batch, sampling) in
        [(2, 1, Sampling::Shuffle), (16, 1, Sampling::Uniform), (100, 3, Sampling::Shuffle)]
    {
        let tree = Arc::new(Tree::from_branching(&[2, 4, 8]).unwrap());
        let sharing = Arc::new(Sharing::new(tree, &[5, 3, 2, 1], 0.0).unwrap());
        let (busy, steps) = (0..64).map(|_| (AtomicBool::new(false), AtomicU64::new(0))).collect();
        let oracle = Arc::new(Counter { workers, batch, busy, steps });
        let state = Arc::new(State::new(sharing.clone(), true));
        let pool = ThreadPool::new(oracle.clone(), Box::new(|_| Ok(()))).unwrap();
        let sampler = Sampler::new(&sampling, sharing.masses(), 0).unwrap();
        let mut schedule =
            Method::Asynchronous(Stepsize::Constant(1.0)).schedule(state.clone(), sampler, 1.0);
        let (mut now, mut delay) = (Snapshot::default(), 0);
        for pass in 1..=PASSES {
            delay = delay.max(schedule.pass(&pool, PASSES - pass).unwrap().max_delay);
            state.snapshot(&mut now);
            let is_whole = |s: usize| {
                now.z[sharing.span(s)].iter().all(|&z| z == now.z[sharing.span(s).start])
            };
            assert!((0..64).all(is_whole), "a snapshot caught half a write");
        }
        let steps: Vec<u64> = oracle.steps.iter().map(|steps| steps.load(SeqCst)).collect();
        assert_eq!((state.updates(), steps.iter().sum()), (64 * PASSES, 64 * PASSES));
        sharing.each(|scenario, own, _, _| assert_eq!(now.z[own], steps[scenario] as f64));
        assert_eq!(state.averages(), sharing.average(&now.z));
        assert!(workers == 2 || delay > 0);
    }
}
