//! An interpolation errs most where its points are far apart. So of the visited states, those that
//! are nearest to another are dropped.

use crate::benders::by_likeness;
use crate::sddp::parameters::NEIGHBOURS;

/// In an order in which neighbours are alike.
pub(super) fn distinct(mut states: Vec<Vec<f64>>) -> Vec<Vec<f64>> {
    states.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    states.dedup();
    let order = by_likeness(&states.concat(), states.len());
    order.into_iter().map(|k| std::mem::take(&mut states[k])).collect()
}

/// Down to so many, by at most a quarter at a time.
pub(super) fn thinned(most: usize, states: Vec<Vec<f64>>) -> Vec<Vec<f64>> {
    let mut states = distinct(states);
    let weight = |k: usize| {
        let ends =
            |pick: fn(f64, f64) -> f64| states.iter().map(|x| x[k]).reduce(pick).unwrap_or(0.0);
        Some(1.0 / (ends(f64::max) - ends(f64::min))).filter(|own| own.is_finite()).unwrap_or(0.0)
    };
    let weights: Vec<_> = (0..states.first().map_or(0, Vec::len)).map(weight).collect();
    while states.len() > most {
        let apart = |a: &[f64], b: &[f64]| -> f64 {
            weights.iter().zip(a.iter().zip(b)).map(|(w, (a, b))| (w * (a - b)).powi(2)).sum()
        };
        let nearest = |k: usize| {
            let before = states[k.saturating_sub(NEIGHBOURS)..k].iter();
            (before.map(|other| apart(&states[k], other)).fold(f64::INFINITY, f64::min), k)
        };
        let mut gaps: Vec<_> = (0..states.len()).map(nearest).collect();
        gaps.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut is_kept = vec![true; states.len()];
        let count = (states.len() - most).min(states.len().div_ceil(4));
        gaps[..count].iter().for_each(|&(_, k)| is_kept[k] = false);
        let mut marks = is_kept.into_iter();
        states.retain(|_| marks.next() == Some(true));
    }
    states
}
