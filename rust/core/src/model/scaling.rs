//! Scale factors for a family's columns, rows and cost that bring its numbers near 1.

use super::cones::Tie;
use super::{Cone, Pattern};

/// The typical sizes of a family's numbers; 0 stands for none.
pub(super) struct Sizes<'a> {
    /// By rows.
    pub matrix: &'a Pattern,
    pub entries: &'a [f64],
    pub cost: &'a [f64],
    pub curvature: &'a [f64],
    /// Of the columns, then the rows.
    pub lower: &'a [f64],
    pub upper: &'a [f64],
    /// Each with its first line.
    pub cones: &'a [(usize, Cone)],
}

/// An original number is its scaled number times its scale. All scales are powers of two,
/// so that scaling loses no digits.
pub(super) struct ScaleFactors {
    /// Of the columns, then the rows.
    pub lines: Vec<f64>,
    pub cost: f64,
}

impl ScaleFactors {
    pub fn of(sizes: &Sizes) -> Self {
        let columns = sizes.cost.len();
        let mut group: Vec<usize> = (0..sizes.lower.len()).collect();
        for lines in sizes.cones.iter().map(|&(start, cone)| cone.group(start)) {
            group[lines.clone()].fill(lines.start);
        }
        let edges: Vec<(usize, usize, f64)> = (sizes.matrix.entries().zip(sizes.entries))
            .filter(|(_, size)| **size > 0.0)
            .map(|((row, column), size)| (group[columns + row], column, size.log2()))
            .collect();
        let mut logs = balance(&edges, group.len());
        let mut cost = anchor(sizes, &edges, &group, &mut logs);
        let (costs, bounds) = spreads(sizes, &group, &logs);
        if sizes.cones.is_empty() && costs > 13.0 && bounds > 20.0 {
            let (other, other_cost) = least_squares(sizes, &edges, &group, &logs, cost);
            let (other_costs, other_bounds) = spreads(sizes, &group, &other);
            if other_costs + other_bounds < 0.6 * (costs + bounds) {
                (logs, cost) = (other, other_cost);
            }
        }
        let scale = |log: f64| log.round().clamp(-200.0, 200.0).exp2();
        Self { lines: group.iter().map(|&g| scale(logs[g])).collect(), cost: scale(cost) }
    }
}

/// Logarithms of scales that bring the entries' geometric means, and then their maxima, to 1.
fn balance(edges: &[(usize, usize, f64)], lines: usize) -> Vec<f64> {
    let mut logs = vec![0.0; lines];
    let mut degree = vec![0.0; lines];
    for &(row, column, _) in edges {
        degree[row] += 1.0;
        degree[column] += 1.0;
    }
    for sweep in 0..40 {
        let before = logs.clone();
        for &(row, column, size) in edges {
            let scaled = size + before[column] - before[row];
            match sweep % 2 {
                0 => logs[row] += scaled / degree[row],
                _ => logs[column] -= scaled / degree[column],
            }
        }
    }
    for _ in 0..8 {
        let mut largest = vec![f64::NEG_INFINITY; lines];
        let mut is_row = vec![false; lines];
        for &(row, column, size) in edges {
            let scaled = size + logs[column] - logs[row];
            largest[row] = largest[row].max(scaled);
            largest[column] = largest[column].max(scaled);
            is_row[row] = true;
        }
        for line in (0..lines).filter(|&line| degree[line] > 0.0) {
            logs[line] += if is_row[line] { 0.5 } else { -0.5 } * largest[line];
        }
    }
    logs
}

/// Equilibration leaves one common factor free in each connected block. This sets it from the
/// block's right-hand sides, or else its costs. Returns the logarithm of the cost's scale factor.
fn anchor(sizes: &Sizes, edges: &[(usize, usize, f64)], group: &[usize], logs: &mut [f64]) -> f64 {
    let block = blocks(edges, logs.len());
    let columns = sizes.cost.len();
    let mut hints = vec![Vec::new(); logs.len()];
    for (line, &g) in group.iter().enumerate() {
        let free_optimum = match sizes.curvature.get(line) {
            Some(&curvature) if curvature > 0.0 => sizes.cost[line] / curvature,
            _ => 0.0,
        };
        let found = [sizes.lower[line], sizes.upper[line], free_optimum];
        hints[block[g]].extend(found.iter().filter(|&&v| v > 0.0).map(|v| v.log2() - logs[g]));
    }
    // A low quantile, since huge bounds that stand for "no limit" are common and tiny ones rare.
    let mut shifts: Vec<Option<f64>> = hints.iter_mut().map(|h| quantile(h, 0.4)).collect();
    let ties: Vec<Tie> = sizes.cones.iter().filter_map(|&(start, cone)| cone.tie(start)).collect();
    // Where the ties leave a factor free, as between x and 1/x, it makes the costs alike.
    let mut guesses = vec![0.0; logs.len()];

    let level = quantile(
        &mut in_bits(sizes.cost)
            .map(|(j, bits)| bits + logs[j] + shifts[block[j]].unwrap_or(0.0))
            .collect::<Vec<_>>(),
        0.5,
    );
    in_bits(sizes.cost).for_each(|(column, bits)| {
        guesses[block[column]] = level.unwrap_or(0.0) - bits - logs[column]
    });
    follow_ties(&ties, &block, logs, &guesses, &mut shifts);
    for line in 0..logs.len() {
        logs[line] += shifts[block[line]].unwrap_or(0.0);
    }
    let term = |column: usize, logs: &[f64]| {
        let scale = logs[column].exp2();
        let size = (sizes.cost[column] + sizes.curvature[column] * scale) * scale;
        (size > 0.0).then(|| size.log2())
    };
    let terms = |anchored: bool| -> Vec<f64> {
        let chosen = (0..columns).filter(|&column| shifts[block[column]].is_some() == anchored);
        chosen.filter_map(|column| term(column, logs)).collect()
    };
    // The median, unless that leaves the largest cost out of a solver's range.
    let typical = |mut terms: Vec<f64>| Some(quantile(&mut terms, 0.5)?.max(terms.last()? - 26.0));
    let Some(cost) = typical(terms(true)) else {
        return typical(terms(false)).unwrap_or(0.0);
    };
    for column in (0..columns).filter(|&column| shifts[block[column]].is_none()) {
        hints[block[column]].extend(term(column, logs).map(|term| cost - term));
    }
    for line in (0..logs.len()).filter(|&line| shifts[block[line]].is_none()) {
        logs[line] += quantile(&mut hints[block[line]], 0.5).unwrap_or(0.0);
    }
    cost
}

/// Sets the factors of blocks without right-hand sides from their cones' ties, by cyclic
/// projection. For example, if x is of size 1e6, the t of t >= x² is of size 1e12.
fn follow_ties(
    ties: &[Tie],
    block: &[usize],
    logs: &[f64],
    guesses: &[f64],
    shifts: &mut [Option<f64>],
) {
    let open: Vec<bool> = shifts.iter().map(Option::is_none).collect();
    for line in ties.iter().flat_map(|tie| tie.lines) {
        shifts[block[line]].get_or_insert(guesses[block[line]]);
    }
    for _ in 0..1000 {
        let mut worst: f64 = 0.0;
        for tie in ties {
            let terms = || tie.lines.into_iter().zip([tie.share, 1.0 - tie.share, -1.0]);
            let miss: f64 = terms()
                .map(|(k, factor)| factor * (logs[k] + shifts[block[k]].unwrap_or(0.0)))
                .sum();
            let free = || terms().filter(|&(k, _)| open[block[k]]);
            let slope = |of: usize| {
                free().filter(|&(k, _)| block[k] == block[of]).map(|term| term.1).sum::<f64>()
            };
            let length: f64 = free().map(|(k, factor)| factor * slope(k)).sum();
            if length > 1e-3 {
                free().for_each(|(k, factor)| {
                    shifts[block[k]] = shifts[block[k]].map(|shift| shift - miss * factor / length)
                });
                worst = worst.max(miss.abs());
            }
        }
        if worst < 0.01 {
            return;
        }
    }
}

/// The range of the scaled costs, and of the scaled bounds, in bits.
fn spreads(sizes: &Sizes, group: &[usize], logs: &[f64]) -> (f64, f64) {
    let spread = |bits: Vec<f64>| {
        bits.iter().fold(f64::MIN, |a, &b| b.max(a)) - bits.iter().fold(f64::MAX, |a, &b| b.min(a))
    };
    let costs = in_bits(sizes.cost).map(|(column, bits)| bits + logs[column]);
    let bounds = in_bits(sizes.lower).chain(in_bits(sizes.upper));
    (spread(costs.collect()), spread(bounds.map(|(line, bits)| bits - logs[group[line]]).collect()))
}

fn in_bits(sizes: &[f64]) -> impl Iterator<Item = (usize, f64)> {
    sizes.iter().enumerate().filter(|(_, size)| **size > 0.0).map(|(k, size)| (k, size.log2()))
}

/// Scale factors by least squares over the entries, costs and bounds together. They do better where
/// one row adds quantities in different units, which equilibration would scale alike.
fn least_squares(
    sizes: &Sizes,
    edges: &[(usize, usize, f64)],
    group: &[usize],
    logs: &[f64],
    cost: f64,
) -> (Vec<f64>, f64) {
    let (of_cost, of_one) = (logs.len(), logs.len() + 1);
    let costs = in_bits(sizes.cost).map(|(column, bits)| (of_cost, column, bits));
    let bounds =
        in_bits(sizes.lower).chain(in_bits(sizes.upper)).map(|(k, bits)| (group[k], of_one, bits));
    let mut links = vec![Vec::new(); of_one + 1];
    for (above, below, bits) in edges.iter().copied().chain(costs).chain(bounds) {
        links[above].push((below, bits));
        links[below].push((above, -bits));
    }
    let mut logs = [logs, &[cost, 0.0]].concat();
    for _ in 0..200 {
        for (k, links) in links[..of_one].iter().enumerate().filter(|(_, links)| !links.is_empty())
        {
            logs[k] = links.iter().map(|&(other, bits)| logs[other] + bits).sum::<f64>()
                / links.len() as f64;
        }
    }
    edges.iter().for_each(|&(row, ..)| logs[row] = f64::MIN);
    edges.iter().for_each(|&(row, column, bits)| logs[row] = logs[row].max(logs[column] + bits));
    (logs[..of_cost].to_vec(), logs[of_cost])
}

/// For each line, one line that stands for its connected block.
fn blocks(edges: &[(usize, usize, f64)], lines: usize) -> Vec<usize> {
    fn root(parent: &mut [usize], mut line: usize) -> usize {
        while parent[line] != line {
            parent[line] = parent[parent[line]];
            line = parent[line];
        }
        line
    }
    let mut parent: Vec<usize> = (0..lines).collect();
    for &(row, column, _) in edges {
        let (a, b) = (root(&mut parent, row), root(&mut parent, column));
        parent[a] = b;
    }
    (0..lines).map(|line| root(&mut parent, line)).collect()
}

fn quantile(values: &mut [f64], share: f64) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get((values.len().saturating_sub(1) as f64 * share) as usize).copied()
}
