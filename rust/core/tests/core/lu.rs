//! Solves with updated factors, checked by multiplying out.

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use rph_core::linalg::{Lu, Scattered};

type Column = Vec<(u32, f64)>;

fn random_column(rng: &mut Pcg64Mcg, height: usize, density: f64) -> Column {
    let rows: Vec<u32> = (0..height as u32).filter(|_| rng.random_bool(density)).collect();
    rows.into_iter().map(|row| (row, f64::from(rng.random_range(-3..4)))).collect()
}

/// The columns are too few, too many or dependent, so the factorisation must also choose.
#[test]
fn solves_stay_exact_through_updates() {
    for seed in 0..200 {
        let rng = &mut Pcg64Mcg::seed_from_u64(seed);
        let (height, density) = (rng.random_range(1..150), [0.01, 0.03, 0.3][seed as usize % 3]);
        let width = rng.random_range(0..2 * height);
        let given: Vec<Column> = (0..width).map(|_| random_column(rng, height, density)).collect();
        let (mut lu, mut order, room) = (Lu::default(), Vec::new(), height + 30);
        lu.factorise(given.iter().map(|column| column.iter().copied()), height, room, &mut order);
        let unit = |index: usize| vec![((index - width) as u32, -1.0)];
        let mut basis: Vec<Column> =
            order.iter().map(|&k| given.get(k).cloned().unwrap_or_else(|| unit(k))).collect();
        let (mut column, mut row) = (Scattered::default(), Scattered::default());
        for _ in 0..30 {
            let entering = random_column(rng, height, density);
            column.reset(room);
            entering.iter().for_each(|&(i, value)| column.add(lu.slot(i as usize), value));
            lu.solve(&mut column, true);
            let mut rest = vec![0.0; height];
            entering.iter().for_each(|&(i, value)| rest[i as usize] = value);
            for (slot, x) in column.entries() {
                basis[slot].iter().for_each(|&(i, value)| rest[i as usize] -= x * value);
            }
            let largest = column.entries().max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()));
            let size = largest.map_or(1.0, |(_, x)| 1.0 + x.abs());
            assert!(rest.iter().all(|r| r.abs() < 1e-8 * size), "seed {seed}");
            let Some((slot, pivot)) = largest else { continue };

            row.reset(room);
            row.add(slot, 1.0);
            lu.solve_transposed(&mut row, true);
            let size = row.entries().fold(1.0, |most, (_, y)| y.abs().max(most));
            for (k, own) in basis.iter().enumerate() {
                let product: f64 =
                    own.iter().map(|&(i, a)| a * row.values[lu.slot(i as usize)]).sum();
                assert!((product - f64::from(k == slot)).abs() < 1e-8 * size, "seed {seed}");
            }
            assert_eq!(lu.update(slot, pivot), basis.len());
            basis[slot].clear();
            basis.push(entering);
        }
    }
}
