//! The master's own cost for one asynchronous step: draw, claim, read, write and release.

use std::hint::black_box;
use std::sync::Arc;

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use rph_core::hedging::master::{Reading, Sampler, Sampling, State};
use rph_core::model::{Sharing, Tree};
use rph_core::oracle::Call;

const SHARED: usize = 100;

fn step(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("step with 100 shared variables");
    for scenarios in [1_000, 10_000, 100_000] {
        let tree = Arc::new(Tree::from_branching(&[scenarios]).unwrap());
        let sharing = Arc::new(Sharing::new(tree, &[SHARED, 1], 0.0).unwrap());
        let sampler = Sampler::new(&Sampling::Shuffle, sharing.masses(), 0).unwrap();
        let state = State::new(sharing, true);
        let (mut call, mut reading, mut draws) = (Call::default(), Reading::default(), 0);
        call.answer.slope = vec![1.0; SHARED];
        group.bench_function(BenchmarkId::new("scenarios", scenarios), |bencher| {
            bencher.iter(|| {
                draws += 1;
                let scenario = sampler.draw(draws);
                black_box(state.claim(scenario));
                state.read(0, scenario, &mut call, &mut reading);
                // Every variable moves, which is the most that a write can cost.
                call.answer.y.clear();
                call.answer
                    .y
                    .extend(call.center.iter().map(|center| 0.5 * center + (draws % 7) as f64));
                black_box(state.write(0, &call, &reading, 1.0));
                state.release(scenario);
            });
        });
    }
    group.finish();
}

criterion_group!(benches, step);
criterion_main!(benches);
