//! Seeded random trees and programs for the tests.

pub mod boxes;

use std::sync::Arc;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use rph_core::linalg::Pattern;
use rph_core::model::{Family, Sharing, Tree};

pub fn rng(seed: u64) -> Pcg64Mcg {
    Pcg64Mcg::seed_from_u64(seed)
}

pub fn vector(rng: &mut Pcg64Mcg, length: usize) -> Vec<f64> {
    (0..length).map(|_| rng.random_range(-1.0..1.0)).collect()
}

/// Uneven, in no particular order, and with some stages empty.
pub fn sharing(rng: &mut Pcg64Mcg) -> Sharing {
    let (scenarios, stages) = (rng.random_range(1..40), rng.random_range(1..6));
    let mut labels = vec![0; scenarios * stages];
    for path in labels.chunks_mut(stages) {
        (1..stages).for_each(|t| path[t] = 3 * path[t - 1] + rng.random_range(0..3));
    }
    let weights: Vec<f64> = (0..scenarios).map(|_| rng.random_range(0.1..1.0)).collect();
    let probabilities: Vec<f64> = weights.iter().map(|w| w / weights.iter().sum::<f64>()).collect();
    let widths: Vec<usize> = (0..stages).map(|_| rng.random_range(0..4)).collect();
    Sharing::new(Arc::new(Tree::new(&labels, stages, &probabilities).unwrap()), &widths, 0.0)
        .unwrap()
}

/// One feasible and bounded scenario that lists all its columns, with their scales. Whole
/// numbers make it degenerate, and the scales spread over `decades` either way.
pub fn program(
    rng: &mut Pcg64Mcg,
    quadratic: bool,
    whole: bool,
    decades: f64,
) -> (Family, Vec<f64>) {
    let (n, m) = (rng.random_range(2..25), rng.random_range(1..20));
    let number = |rng: &mut Pcg64Mcg, low: f64, high: f64| {
        let value = rng.random_range(low..high);
        if whole { value.round() } else { value }
    };
    let scales = |rng: &mut Pcg64Mcg, count| -> Vec<f64> {
        vector(rng, count).iter().map(|v| 10f64.powf(decades * v)).collect()
    };
    let (scale, row_scale) = (scales(rng, n), scales(rng, m));
    let columns: Vec<Vec<usize>> =
        (0..n).map(|_| (0..m).filter(|_| rng.random_bool(0.3)).collect()).collect();
    let matrix = Pattern::from_majors(columns, m).unwrap();
    let x: Vec<f64> = (0..n).map(|_| number(rng, 0.0, 3.0)).collect();
    let (mut rows, mut entries) = (vec![0.0; m], Vec::new());
    for (j, i) in matrix.entries() {
        let entry = number(rng, -2.0, 2.0);
        rows[i] += entry * x[j];
        entries.push(entry * row_scale[i] / scale[j]);
    }
    let curved = if quadratic { n / 2 + 1 } else { 0 };
    let hessian =
        Pattern::from_majors((0..n).map(|j| 0..if j < curved { j + 1 } else { 0 }), n).unwrap();
    let root = vector(rng, n);
    let mut base: Vec<f64> = scale.iter().map(|scale| number(rng, -2.0, 2.0) / scale).collect();
    base.push(1.0);
    base.extend(hessian.entries().map(|(a, b)| root[a] * root[b] / (scale[a] * scale[b])));
    base.extend(entries);
    for sign in [-1.0, 1.0] {
        let slack = |rng: &mut Pcg64Mcg| [0.0, 0.0, 1.0, f64::INFINITY][rng.random_range(0..4)];
        base.extend(
            rows.iter().zip(&row_scale).map(|(row, scale)| (row + sign * slack(rng)) * scale),
        );
    }
    base.extend(scale.iter().map(|_| 0.0).chain(scale.iter().map(|scale| 4.0 * scale)));
    let (listed, scenarios) = ((0..n).collect(), vec![0]);
    (
        Family {
            matrix,
            hessian,
            cones: vec![],
            listed,
            unlikely: vec![],
            stages: Vec::new(),
            base,
            scenarios,
            positions: vec![],
            values: vec![],
        },
        scale,
    )
}
