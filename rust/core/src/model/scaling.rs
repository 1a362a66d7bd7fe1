//! Scale factors for a family's columns, rows and cost that bring its numbers near 1.

use super::cones::Tie;
use super::{Cone, Pattern};

/// An entry this many bits below the largest of both its row and its column is negligible.
const NEGLIGIBLE_BITS: f64 = 24.0;
/// So is one that is below 1 by the first of these, and below its row's largest by the second.
const VANISHING_BITS: (f64, f64) = (33.0, 40.0);
/// An entry that the others' scale factors bring within so many bits of 1 was not negligible.
const TELLING_BITS: f64 = 10.0;
/// A bound that allows 0 may stand for no bound if it is above the first of these, and the block
/// has other bounds above the second. It does if it passes all of those by `FAR_BITS`.
const FAR_BOUND: (f64, f64) = (1e7, 1e-6);
const FAR_BITS: f64 = 16.0;
/// Costs that are this many bits above the next smaller one may be penalties.
const PENALTY_BITS: f64 = 12.0;

/// The row, the column and the logarithm of an entry.
type Edge = (usize, usize, f64);

/// The typical sizes of a family's numbers; 0 stands for none.
pub(crate) struct Sizes<'a> {
    /// By rows.
    pub matrix: &'a Pattern,
    pub entries: &'a [f64],
    pub cost: &'a [f64],
    pub curvature: &'a [f64],
    /// Of the columns, then the rows.
    pub lower: &'a [f64],
    pub upper: &'a [f64],
    /// One member's lower and upper bounds, with their signs.
    pub signed: [&'a [f64]; 2],
    /// Each with its first variable.
    pub cones: &'a [(usize, Cone)],
}

/// An original number is its scaled number times its scale. All scales are powers of two,
/// so that scaling loses no digits.
pub(crate) struct ScaleFactors {
    /// Of the columns, then the rows.
    pub vars: Vec<f64>,
    pub cost: f64,
}

impl ScaleFactors {
    pub fn of(sizes: &Sizes) -> Self {
        let columns = sizes.cost.len();
        let mut tied: Vec<usize> = (0..sizes.lower.len()).collect();
        for vars in sizes.cones.iter().map(|&(start, cone)| cone.tied(start)) {
            tied[vars.clone()].fill(vars.start);
        }
        let edges: Vec<Edge> = (sizes.matrix.entries().zip(sizes.entries))
            .filter(|(_, size)| **size > 0.0)
            .map(|((row, column), size)| (tied[columns + row], column, size.log2()))
            .collect();
        let (mut edges, negligible) = split_negligible(edges, tied.len());
        let fit = |edges: &[Edge]| {
            let mut logs = balance(edges, tied.len());
            let cost = anchor(sizes, edges, &tied, &mut logs);
            (logs, cost)
        };
        let ((mut logs, mut cost), count) = (fit(&edges), edges.len());
        let is_telling =
            |&(row, column, bits): &Edge| bits + logs[column] - logs[row] > -TELLING_BITS;
        edges.extend(negligible.into_iter().filter(is_telling));
        if edges.len() > count {
            (logs, cost) = fit(&edges);
        }
        let (costs, bounds) = spreads(sizes, &tied, &logs);
        if sizes.cones.is_empty() && costs > 13.0 && bounds > 20.0 {
            let (other, other_cost) = least_squares(sizes, &edges, &tied, &logs, cost);
            let (other_costs, other_bounds) = spreads(sizes, &tied, &other);
            if other_costs + other_bounds < 0.6 * (costs + bounds) {
                (logs, cost) = (other, other_cost);
            }
        }
        let scale = |log: f64| log.round().clamp(-200.0, 200.0).exp2();
        Self { vars: tied.iter().map(|&g| scale(logs[g])).collect(), cost: scale(cost) }
    }
}

/// The entries that may guide the scale factors, and the negligible ones, such as those that a
/// matrix exponential leaves. In a geometric mean those would outweigh all others.
fn split_negligible(edges: Vec<Edge>, vars: usize) -> (Vec<Edge>, Vec<Edge>) {
    let mut largest = vec![f64::NEG_INFINITY; vars];
    for &(row, column, bits) in &edges {
        (largest[row], largest[column]) = (largest[row].max(bits), largest[column].max(bits));
    }
    edges.into_iter().partition(|&(row, column, bits)| {
        bits >= largest[row].min(largest[column]) - NEGLIGIBLE_BITS
            && bits >= (largest[row] - VANISHING_BITS.1).min(-VANISHING_BITS.0)
    })
}

/// Logarithms of scales that bring the entries' geometric means, and then their maxima, to 1.
fn balance(edges: &[Edge], vars: usize) -> Vec<f64> {
    let mut logs = vec![0.0; vars];
    let mut degree = vec![0.0; vars];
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
        let mut largest = vec![f64::NEG_INFINITY; vars];
        let mut is_row = vec![false; vars];
        for &(row, column, size) in edges {
            let scaled = size + logs[column] - logs[row];
            largest[row] = largest[row].max(scaled);
            largest[column] = largest[column].max(scaled);
            is_row[row] = true;
        }
        for var in (0..vars).filter(|&var| degree[var] > 0.0) {
            logs[var] += if is_row[var] { 0.5 } else { -0.5 } * largest[var];
        }
    }
    logs
}

/// Equilibration leaves one common factor free in each connected block. This sets it from the
/// block's right-hand sides, or else its costs. Returns the logarithm of the cost's scale factor.
fn anchor(sizes: &Sizes, edges: &[Edge], tied: &[usize], logs: &mut [f64]) -> f64 {
    let block = blocks(edges, logs.len());
    let columns = sizes.cost.len();
    let mut hints = vec![Vec::new(); logs.len()];
    let (mut caps, mut most) = (Vec::new(), vec![f64::NEG_INFINITY; logs.len()]);
    for (var, &g) in tied.iter().enumerate() {
        let free_optimum = match sizes.curvature.get(var) {
            Some(&curvature) if curvature > 0.0 => sizes.cost[var] / curvature,
            _ => 0.0,
        };
        let found = [sizes.lower[var], sizes.upper[var], free_optimum];
        let is_linear = sizes.cones.first().is_none_or(|&(start, _)| var < start);
        let is_cap = [sizes.signed[0][var] < 0.0 && is_linear, sizes.signed[1][var] > 0.0, false];
        for (size, is_cap) in found.into_iter().zip(is_cap).filter(|(size, _)| *size > 0.0) {
            let hint = size.log2() - logs[g];
            if is_cap && size >= FAR_BOUND.0 {
                caps.push((block[g], hint));
                continue;
            }
            hints[block[g]].push(hint);
            if size >= FAR_BOUND.1 {
                most[block[g]] = most[block[g]].max(hint);
            }
        }
    }
    for (block, hint) in caps {
        if most[block].is_infinite() || hint <= most[block] + FAR_BITS {
            hints[block].push(hint);
        }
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
    for var in 0..logs.len() {
        logs[var] += shifts[block[var]].unwrap_or(0.0);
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
    // An ordinary term, unless that leaves the largest cost out of a solver's range.
    let typical = |mut terms: Vec<f64>| Some(ordinary(&mut terms)?.max(terms.last()? - 26.0));
    let Some(cost) = typical(terms(true)) else {
        return typical(terms(false)).unwrap_or(0.0);
    };
    for column in (0..columns).filter(|&column| shifts[block[column]].is_none()) {
        hints[block[column]].extend(term(column, logs).map(|term| cost - term));
    }
    for var in (0..logs.len()).filter(|&var| shifts[block[var]].is_none()) {
        logs[var] += quantile(&mut hints[block[var]], 0.5).unwrap_or(0.0);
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
    for var in ties.iter().flat_map(|tie| tie.vars) {
        shifts[block[var]].get_or_insert(guesses[block[var]]);
    }
    for _ in 0..1000 {
        let mut worst: f64 = 0.0;
        for tie in ties {
            let terms = || tie.vars.into_iter().zip([tie.share, 1.0 - tie.share, -1.0]);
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
fn spreads(sizes: &Sizes, tied: &[usize], logs: &[f64]) -> (f64, f64) {
    let spread = |bits: Vec<f64>| {
        bits.iter().fold(f64::MIN, |a, &b| b.max(a)) - bits.iter().fold(f64::MAX, |a, &b| b.min(a))
    };
    let costs = in_bits(sizes.cost).map(|(column, bits)| bits + logs[column]);
    let bounds = in_bits(sizes.lower).chain(in_bits(sizes.upper));
    (spread(costs.collect()), spread(bounds.map(|(var, bits)| bits - logs[tied[var]]).collect()))
}

fn in_bits(sizes: &[f64]) -> impl Iterator<Item = (usize, f64)> {
    sizes.iter().enumerate().filter(|(_, size)| **size > 0.0).map(|(k, size)| (k, size.log2()))
}

/// Scale factors by least squares over the entries, costs and bounds together. They do better where
/// one row adds quantities in different units, which equilibration would scale alike.
fn least_squares(
    sizes: &Sizes,
    edges: &[Edge],
    tied: &[usize],
    logs: &[f64],
    cost: f64,
) -> (Vec<f64>, f64) {
    let (of_cost, of_one) = (logs.len(), logs.len() + 1);
    let costs = in_bits(sizes.cost).map(|(column, bits)| (of_cost, column, bits));
    let bounds =
        in_bits(sizes.lower).chain(in_bits(sizes.upper)).map(|(k, bits)| (tied[k], of_one, bits));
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

/// For each variable, one variable that stands for its connected block.
fn blocks(edges: &[Edge], vars: usize) -> Vec<usize> {
    fn root(parent: &mut [usize], mut var: usize) -> usize {
        while parent[var] != var {
            parent[var] = parent[parent[var]];
            var = parent[var];
        }
        var
    }
    let mut parent: Vec<usize> = (0..vars).collect();
    for &(row, column, _) in edges {
        let (a, b) = (root(&mut parent, row), root(&mut parent, column));
        parent[a] = b;
    }
    (0..vars).map(|var| root(&mut parent, var)).collect()
}

/// The median of some costs' logarithms. Where most are far above the rest, as penalties on every
/// row's slack are, it is the median of that rest.
fn ordinary(bits: &mut [f64]) -> Option<f64> {
    bits.sort_by(f64::total_cmp);
    let gap = (1..bits.len().div_ceil(2)).rfind(|&k| bits[k] - bits[k - 1] >= PENALTY_BITS);
    let end = gap.unwrap_or(bits.len());
    quantile(&mut bits[..end], 0.5)
}

fn quantile(values: &mut [f64], share: f64) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get((values.len().saturating_sub(1) as f64 * share) as usize).copied()
}
