//! The dense simplex method through every kind of change, against the sparse one from cold.

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use rph_core::Stop;
use rph_core::linalg::Pattern;
use rph_core::lp::dense::{Dense, Scratch};
use rph_core::lp::{Basis, Bordered, Outcome, Simplex};

fn number(rng: &mut Pcg64Mcg) -> f64 {
    f64::from(rng.random_range(-4..5))
}

/// They always allow 0, and are often degenerate there.
fn bounds(rng: &mut Pcg64Mcg) -> (f64, f64) {
    let mut side = || if rng.random_bool(0.15) { f64::INFINITY } else { number(rng).abs() };
    (-side(), side())
}

fn random_program(rng: &mut Pcg64Mcg) -> Bordered {
    let (n, m) = (rng.random_range(3..25), rng.random_range(1..15));
    let mut row = |_| (0..n).filter(|&j| j == 0 || rng.random_bool(0.3)).collect::<Vec<_>>();
    let rows = Pattern::from_majors((0..m).map(&mut row), n).unwrap();
    let [entries, cost] = [rows.count(), n].map(|count| (0..count).map(|_| number(rng)).collect());
    let (lower, upper) = (0..n + m).map(|_| bounds(rng)).unzip();
    Bordered::new(rows, [entries, cost, lower, upper], 3)
}

fn change(lp: &mut Bordered, dense: &mut Dense, rng: &mut Pcg64Mcg) {
    match rng.random_range(0..5) {
        0 => {
            let var = rng.random_range(..lp.first_dense());
            (lp.lower[var], lp.upper[var]) = bounds(rng);
            dense.bounds_changed(lp, var);
        }
        1 => {
            let column = rng.random_range(..lp.cost.len());
            lp.cost[column] = number(rng);
            dense.costs_changed();
        }
        2 => {
            let change = lp.set_entry(rng.random_range(..lp.entries.len()), number(rng));
            dense.entry_changed(lp, change);
        }
        3 => {
            lp.push([number(rng), number(rng), number(rng)].into_iter(), -number(rng).abs());
            dense.border_changed(lp);
        }
        _ => {
            let rows = lp.first_dense()..lp.lower.len();
            let keep: Vec<_> = rows.map(|var| dense.is_resting(lp, var) || rng.random()).collect();
            lp.retain(&keep);
            dense.retain(lp, &keep);
        }
    }
}

#[test]
fn it_proves_the_optimum_or_gives_up() {
    let (mut bounded, mut proved) = (0, 0);
    for seed in 0..200 {
        let rng = &mut Pcg64Mcg::seed_from_u64(seed);
        let (mut lp, mut dense, scratch) =
            (random_program(rng), Dense::default(), &mut Scratch::default());
        dense.reset(&lp);
        for _ in 0..40 {
            change(&mut lp, &mut dense, rng);
            let attempt = |_| dense.solve(&lp, scratch).then(|| dense.bound(&lp, scratch))?;
            let found = (0..3).find_map(attempt);
            let (mut simplex, whole) = (Simplex::default(), lp.whole().unwrap());
            let outcome =
                simplex.solve(&whole.view(1e-9, 1e-9), &Basis::default(), &Stop::default());
            let is_bounded = outcome.unwrap() == Outcome::Solved;
            bounded += usize::from(is_bounded);
            if let Some(bound) = found {
                assert!(is_bounded, "seed {seed}");
                let optimum: f64 =
                    lp.cost.iter().zip(&simplex.vertex.values).map(|(c, x)| c * x).sum();
                assert!((bound - optimum).abs() <= 1e-8 * (1.0 + optimum.abs()), "seed {seed}");
                proved += 1;
            }
        }
    }
    assert!(bounded > 4000 && proved > bounded * 99 / 100, "{proved} of {bounded}");
}
