//! Branch and bound on knapsacks, against dynamic programming.

use rph_core::branching::{Found, Limits, solve_unscaled};
use rph_core::linalg::Pattern;
use rph_core::lp::OwnedProgram;

/// Up to three of each item, with a total weight between the two limits.
fn pack(items: &[(u32, u32)], (least, most): (f64, f64), limits: Limits) -> Found {
    let n = items.len();
    let rows = Pattern::from_majors([Vec::from_iter(0..n)], n).unwrap();
    let weights = items.iter().map(|item| f64::from(item.0)).collect();
    let cost: Vec<f64> = items.iter().map(|item| -f64::from(item.1)).collect();
    let (lower, upper) =
        ([vec![0.0; n], vec![least]].concat(), [vec![3.0; n], vec![most]].concat());
    let program = OwnedProgram::new(rows, [weights, cost, lower, upper]).unwrap();
    solve_unscaled(program, &Vec::from_iter(0..n), None, limits).unwrap()
}

fn best_worth(items: &[(u32, u32)], room: usize) -> f64 {
    let mut best = vec![0; room + 1];
    for &(weight, worth) in items.iter().flat_map(|item| [item; 3]) {
        for left in (weight as usize..=room).rev() {
            best[left] = best[left].max(best[left - weight as usize] + worth);
        }
    }
    best[room].into()
}

fn items(seed: u32) -> Vec<(u32, u32)> {
    (1..12).map(|k| (10 + k * k * seed % 37, 20 + k * (seed + 7) % 41)).collect()
}

fn worth(items: &[(u32, u32)], x: &[f64]) -> f64 {
    items.iter().zip(x).map(|(item, x)| f64::from(item.1) * x).sum()
}

#[test]
fn it_proves_the_optimum() {
    for items in (1..30).map(items) {
        let (found, best) =
            (pack(&items, (0.0, 200.0), Limits::within(0.0)), best_worth(&items, 200));
        assert!(found.is_final && (found.bound + best).abs() < 1e-8);
        assert_eq!(worth(&items, &found.points[0]), best);
    }
}

#[test]
fn without_time_it_still_gives_a_point_and_a_bound() {
    let (items, limits) = (items(5), Limits { seconds: 0.0, ..Limits::within(0.0) });
    let (found, best) = (pack(&items, (0.0, 200.0), limits), best_worth(&items, 200));
    assert!(found.is_final && found.bound.is_finite());
    assert!(worth(&items, &found.points[0]) <= best && best <= -found.bound);
}

#[test]
fn even_weights_cannot_make_an_odd_total() {
    let found = pack(&[(2, 1), (4, 3), (6, 2)], (11.0, 11.0), Limits::within(0.0));
    assert!(found.is_final && found.points.is_empty() && found.bound == f64::INFINITY);
}
