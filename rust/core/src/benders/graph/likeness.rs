//! An order of scenarios in which neighbours have similar data.

/// The coordinate to split on is chosen from about this many scenarios.
const SAMPLE: usize = 32;

/// The order for a table with so many rows. The L-shaped method gains if the root's edges have it.
pub fn by_likeness(table: &[f64], rows: usize) -> Vec<usize> {
    let (mut order, width): (Vec<usize>, _) = ((0..rows).collect(), table.len() / rows.max(1));
    arrange(&mut order, &|row| &table[row * width..][..width]);
    order
}

/// Halves the items again and again across the coordinate in which they differ most, as a k-d tree
/// does. Each second half is ordered backwards, so that the halves meet at similar items.
fn arrange<'a>(items: &mut [usize], data: &impl Fn(usize) -> &'a [f64]) {
    if items.len() <= 2 {
        return;
    }
    let sample = || items.iter().step_by(items.len().div_ceil(SAMPLE) | 1).map(|&item| data(item));
    let first = data(items[0]);
    let (mut sums, mut squares) = (vec![0.0; first.len()], vec![0.0; first.len()]);
    for row in sample() {
        for k in 0..first.len() {
            let apart = if row[k] == first[k] { 0.0 } else { (row[k] - first[k]).clamp(-1e6, 1e6) };
            (sums[k], squares[k]) = (sums[k] + apart, squares[k] + apart * apart);
        }
    }
    let count = sample().count() as f64;
    let spread = |k: usize| squares[k] - sums[k] * sums[k] / count;
    let Some(widest) = (0..first.len()).max_by(|&a, &b| spread(a).total_cmp(&spread(b))) else {
        return;
    };
    let middle = items.len() / 2;
    items.select_nth_unstable_by(middle, |&a, &b| data(a)[widest].total_cmp(&data(b)[widest]));
    let (low, high) = items.split_at_mut(middle);
    arrange(low, data);
    arrange(high, data);
    high.reverse();
}
