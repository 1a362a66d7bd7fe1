//! From a family's numbers to those of its programs: rows in place of columns, bounds in place
//! of rows with a single entry, and rotated cones in their own form.

use super::{Cone, Family, Pattern};
use crate::Result;

/// Bounds this large stand for no bound, as in MPS files.
const HUGE: f64 = 1e20;

/// Where one of the rearranged numbers comes from.
pub(super) enum Origin {
    Plain(usize),
    Bound(usize),
    /// The first number plus the second times this sign.
    Sum(usize, usize, f64),
    /// The tighter of a column's own bound and those from its rows of a single entry.
    Lower(usize),
    Upper(usize),
}

/// For each column: the positions of a coefficient, or None for 1, and of its two bounds.
pub(super) type Limits = Vec<Vec<(Option<usize>, usize, usize)>>;

pub(super) fn rearrange(family: &Family) -> Result<(Pattern, Vec<Cone>, Vec<Origin>, Limits)> {
    let (columns, rows, at) = (family.matrix.majors(), family.matrix.width(), family.offsets());
    let linear = rows - family.cones.iter().map(|cone| cone.rows()).sum::<usize>();
    let mut by_row = vec![Vec::new(); rows];
    for (place, (column, row)) in family.matrix.entries().enumerate() {
        by_row[row].push((column, at.matrix + place));
    }
    let mut limits: Limits =
        (0..columns).map(|j| vec![(None, at.lower + j, at.upper + j)]).collect();
    let mut kept = Vec::new();
    for (row, entries) in by_row[..linear].iter().enumerate() {
        match entries[..] {
            [(j, place)] => limits[j].push((Some(place), at.row_lower + row, at.row_upper + row)),
            _ => kept.push(row),
        }
    }
    // Runs of equal length let the processor predict where each row's loop ends.
    kept.sort_by_key(|&row| by_row[row].len());
    kept.extend(linear..rows);
    let by_rows = kept.iter().map(|&row| by_row[row].iter().map(|&(column, _)| column));
    let (mut cones, mut partner, mut row) = (family.cones.clone(), vec![None; rows], linear);
    for cone in &mut cones {
        let mirrored = |(a, b): (&(usize, usize), &(usize, usize))| {
            a.0 == b.0 && family.base[a.1].abs() == family.base[b.1].abs()
        };
        if let Cone::SecondOrder(size @ 3..) = *cone
            && !by_row[row].is_empty()
            && by_row[row].len() == by_row[row + 1].len()
            && by_row[row].iter().zip(&by_row[row + 1]).all(mirrored)
        {
            *cone = Cone::Rotated(size);
            (partner[row], partner[row + 1]) = (Some((row, 1.0)), Some((row, -1.0)));
        }
        row += cone.rows();
    }
    let (by_row, partner) = (&by_row, &partner);
    let entries = |&row: &usize| {
        (0..by_row[row].len()).map(move |k| match partner[row] {
            Some((first, sign)) => Origin::Sum(by_row[first][k].1, by_row[first + 1][k].1, sign),
            None => Origin::Plain(by_row[row][k].1),
        })
    };
    let row_lower = |&row: &usize| match partner[row] {
        Some((first, sign)) => Origin::Sum(at.row_lower + first, at.row_lower + first + 1, sign),
        None => Origin::Bound(at.row_lower + row),
    };
    let origins = ((0..at.matrix).map(Origin::Plain))
        .chain(kept.iter().flat_map(entries))
        .chain((0..columns).map(Origin::Lower))
        .chain(kept.iter().map(row_lower))
        .chain((0..columns).map(Origin::Upper))
        .chain(kept.iter().map(|row| Origin::Bound(at.row_upper + row)))
        .collect();
    Ok((Pattern::from_majors(by_rows, columns)?, cones, origins, limits))
}

impl Origin {
    pub fn varies(&self, varies: &[bool], limits: &Limits) -> bool {
        match *self {
            Self::Plain(position) | Self::Bound(position) => varies[position],
            Self::Sum(a, b, _) => varies[a] || varies[b],
            Self::Lower(column) | Self::Upper(column) => {
                limits[column].iter().any(|&(entry, low, high)| {
                    entry.is_some_and(|e| varies[e]) || varies[low] || varies[high]
                })
            }
        }
    }

    pub fn value(&self, raw: &[f64], limits: &Limits) -> f64 {
        match *self {
            Self::Plain(position) => raw[position],
            Self::Sum(a, b, sign) => raw[a] + sign * raw[b],
            Self::Bound(position) => bound(raw[position]),
            Self::Lower(column) => interval(raw, &limits[column]).0,
            Self::Upper(column) => interval(raw, &limits[column]).1,
        }
    }
}

fn bound(value: f64) -> f64 {
    if value.abs() >= HUGE { f64::INFINITY.copysign(value) } else { value }
}

fn interval(raw: &[f64], limits: &[(Option<usize>, usize, usize)]) -> (f64, f64) {
    let (mut lower, mut upper) = (f64::NEG_INFINITY, f64::INFINITY);
    for &(entry, low, high) in limits {
        let (entry, low, high) = (entry.map_or(1.0, |e| raw[e]), bound(raw[low]), bound(raw[high]));
        if entry != 0.0 {
            let (from, to) = if entry > 0.0 { (low, high) } else { (high, low) };
            (lower, upper) = (lower.max(from / entry), upper.min(to / entry));
        } else if low > 0.0 || high < 0.0 {
            return (f64::INFINITY, f64::NEG_INFINITY);
        }
    }
    let crossed_by_rounding = lower > upper && lower - upper < 1e-12 * lower.abs();
    (if crossed_by_rounding { upper } else { lower }, upper)
}
