//! Solves with factors of tree-shaped matrices, checked by multiplying out.

use std::collections::BTreeMap;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use rph_core::linalg::multifrontal::{Analysis, Factor, Limits};
use rph_core::{Error, Stop};

/// Quasi-definite: entries join a variable of even number to one of odd number.
struct Matrix {
    entries: BTreeMap<(usize, usize), f64>,
    depths: Vec<u32>,
}

/// A node's pattern joins its variables to each other and to its parent's. The nodes of a stage
/// share one, but each drops a share `holes` of it.
fn tree(rng: &mut Pcg64Mcg, stages: &[(usize, usize)], density: f64, holes: f64) -> Matrix {
    let (mut entries, mut depths) = (BTreeMap::new(), Vec::new());
    let (mut parents, mut above) = (vec![0], 0);
    for (depth, &(children, half)) in stages.iter().enumerate() {
        let (size, mut firsts) = (2 * half, Vec::new());
        let pairs = (0..size).flat_map(|a| (0..size + above).map(move |b| (a, b)));
        let pattern: Vec<_> =
            pairs.filter(|&(a, b)| a < b && (a + b) % 2 == 1 && rng.random_bool(density)).collect();
        for &parent in parents.iter().flat_map(|parent| [parent].repeat(children)) {
            let first = depths.len();
            let var = |k: usize| if k < size { first + k } else { parent + k - size };
            for &(a, b) in &pattern {
                if !rng.random_bool(holes) {
                    entries.insert((var(a), var(b)), rng.random_range(-1.0..1.0));
                }
            }
            depths.resize(first + size, depth as u32);
            firsts.push(first);
        }
        (parents, above) = (firsts, size);
    }
    Matrix { entries, depths }
}

fn analyse(matrix: &Matrix, threads: usize, bytes: f64) -> Result<Analysis, Error> {
    let (entries, limits) = (matrix.entries.keys().copied(), Limits { threads, bytes });
    Analysis::new(entries, matrix.depths.clone(), &|var| var % 5 == 0, limits, &Stop::default())
}

/// Some variables are removed by an infinite diagonal entry.
fn assert_solves(rng: &mut Pcg64Mcg, matrix: &Matrix, analysis: &Analysis, factor: &mut Factor) {
    let mut draw = |var: usize| match rng.random_bool(0.05) {
        true => f64::INFINITY,
        false => rng.random_range(0.1..2.0),
    } * if var.is_multiple_of(2) { 1.0 } else { -1.0 };
    let diagonal: Vec<f64> = (0..matrix.depths.len()).map(&mut draw).collect();
    let mut rest: Vec<f64> = diagonal.iter().map(|_| rng.random_range(-1.0..1.0)).collect();
    factor.entries(analysis).iter_mut().zip(matrix.entries.values()).for_each(|(to, a)| *to = *a);
    factor.compute(analysis, &diagonal, &Stop::default()).unwrap();
    let mut x = vec![0.0; rest.len()];
    factor.solve(analysis, &rest).read(0, &mut x);
    for (&(a, b), value) in &matrix.entries {
        rest[a] -= value * x[b];
        rest[b] -= value * x[a];
    }
    for ((rest, own), x) in rest.iter().zip(&diagonal).zip(&x) {
        assert!(if own.is_finite() { (rest - own * x).abs() < 1e-9 } else { *x == 0.0 });
    }
}

#[test]
fn any_tree_is_solved_on_any_threads() {
    let mut factor = Factor::default();
    for seed in 0..150 {
        let rng = &mut Pcg64Mcg::seed_from_u64(seed);
        let most = [40, 7, 4][seed as usize % 3];
        let stages: Vec<_> = (0..2 + seed % 3)
            .map(|stage| {
                (if stage == 0 { 1 } else { rng.random_range(1..=most) }, rng.random_range(1..12))
            })
            .collect();
        let (density, holes) =
            (rng.random_range(0.03..0.5), [0.0, 0.05, 0.5][seed as usize / 3 % 3]);
        let matrix = tree(rng, &stages, density, holes);
        let analysis = analyse(&matrix, 1 + seed as usize % 4, f64::INFINITY).unwrap();
        assert_solves(rng, &matrix, &analysis, &mut factor);
    }
}

#[test]
fn large_fronts_are_solved() {
    let rng = &mut Pcg64Mcg::seed_from_u64(0);
    for (stages, density) in [([(1, 45), (2, 70)], 0.9), ([(1, 30), (1, 150)], 0.05)] {
        let matrix = tree(rng, &stages, density, 0.0);
        assert_solves(
            rng,
            &matrix,
            &analyse(&matrix, 1, f64::INFINITY).unwrap(),
            &mut Factor::default(),
        );
    }
}

/// Each scenario has one row that spans all of a wide first stage.
#[test]
fn a_few_dense_rows_do_not_make_the_first_stage_dense() {
    let (wide, rng) = (2000, &mut Pcg64Mcg::seed_from_u64(0));
    let mut matrix = Matrix { entries: BTreeMap::new(), depths: vec![0; 2 * wide] };
    for _ in 0..3 {
        let row = matrix.depths.len() + 2 * wide + 1;
        for k in 0..wide {
            let own = matrix.depths.len();
            matrix.entries.extend([
                ((2 * k, own + 1), 1.0),
                ((own, own + 1), 0.5),
                ((own, row), 0.1),
            ]);
            matrix.depths.extend([1, 1]);
        }
        matrix.depths.extend([1, 1]);
    }
    let analysis = analyse(&matrix, 1, 8.0 * (wide * wide / 4) as f64).unwrap();
    assert_solves(rng, &matrix, &analysis, &mut Factor::default());
}

#[test]
fn a_factor_that_would_not_fit_is_refused() {
    let matrix = tree(&mut Pcg64Mcg::seed_from_u64(0), &[(1, 20), (9, 20)], 0.3, 0.0);
    let bytes = analyse(&matrix, 1, f64::INFINITY).unwrap().bytes as f64;
    assert!(analyse(&matrix, 1, bytes).is_ok());
    assert!(matches!(analyse(&matrix, 1, bytes - 1.0), Err(Error::Memory(_))));
}
