//! A family in the form that the native oracles solve: scaled, by rows, and with each row of
//! a single entry turned into a bound.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::scaling::{Sizes, Units};
use super::{Cone, Family, Pattern};
use crate::Result;

/// Bounds this large stand for no bound, as in MPS files.
const HUGE: f64 = 1e20;

pub struct Programs {
    id: usize,
    /// By rows. The cones' rows come last.
    pub matrix: Pattern,
    /// The upper triangle, by columns.
    pub hessian: Pattern,
    pub cones: Vec<Cone>,
    pub listed: Vec<usize>,
    pub scenarios: Vec<usize>,
    /// Each column's original value is its scaled value times its unit.
    pub units: Vec<f64>,
    pub cost_unit: f64,
    /// The smallest cost and the smallest bound that are not zero, scaled.
    pub finest: (f64, f64),
    base: Vec<f64>,
    positions: Vec<usize>,
    values: Vec<f64>,
}

/// One scenario's scaled numbers.
#[derive(Clone, Copy)]
pub struct Numbers<'a> {
    pub cost: &'a [f64],
    pub constant: f64,
    pub hessian: &'a [f64],
    pub matrix: &'a [f64],
    /// Of the columns, then the rows.
    pub lower: &'a [f64],
    pub upper: &'a [f64],
}

/// A worker's copy of one scenario's numbers. Moving to a sibling rewrites only what differs.
#[derive(Default)]
pub struct Workbench {
    family: Option<usize>,
    numbers: Vec<f64>,
}

/// Where one of the rearranged numbers comes from.
enum Origin {
    Plain(usize),
    Bound(usize),
    /// The tighter of a column's own bound and those from its rows of a single entry.
    Lower(usize),
    Upper(usize),
}

/// For each column: the positions of a coefficient, or None for 1, and of its two bounds.
type Limits = Vec<Vec<(Option<usize>, usize, usize)>>;

impl Programs {
    pub fn new(family: &Family) -> Result<Self> {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        family.check()?;
        let (matrix, origins, limits) = rearrange(family)?;
        let mut varies = vec![false; family.base.len()];
        family.positions.iter().for_each(|&position| varies[position] = true);
        let positions: Vec<usize> =
            (0..origins.len()).filter(|&k| origins[k].varies(&varies, &limits)).collect();
        let mut raw = family.base.clone();
        let mut values = Vec::with_capacity(positions.len() * family.scenarios.len());
        for member in 0..family.scenarios.len() {
            family.write(member, &mut raw);
            values.extend(positions.iter().map(|&k| origins[k].value(&raw, &limits)));
        }
        let mut programs = Self {
            // Relaxed: only the numbers' distinctness matters.
            id: COUNT.fetch_add(1, Relaxed),
            matrix,
            hessian: family.hessian.clone(),
            cones: family.cones.clone(),
            listed: family.listed.clone(),
            scenarios: family.scenarios.clone(),
            units: Vec::new(),
            cost_unit: 1.0,
            finest: (1.0, 1.0),
            base: origins.iter().map(|origin| origin.value(&raw, &limits)).collect(),
            positions,
            values,
        };
        programs.scale();
        Ok(programs)
    }

    pub fn columns(&self) -> usize {
        self.matrix.width()
    }

    pub fn rows(&self) -> usize {
        self.matrix.lines()
    }

    pub fn linear_rows(&self) -> usize {
        self.rows() - self.cones.iter().map(|cone| cone.rows()).sum::<usize>()
    }

    /// Whether the members differ in their matrix or hessian.
    pub fn matrices_vary(&self) -> bool {
        let start = self.columns() + 1;
        let span = start..start + self.hessian.count() + self.matrix.count();
        self.positions.iter().any(|position| span.contains(position))
    }

    /// How many numbers differ among the members.
    pub fn varying(&self) -> usize {
        self.positions.len()
    }

    /// How unlike two members' data are.
    pub fn distance(&self, a: usize, b: usize) -> f64 {
        let own =
            |member: usize| &self.values[member * self.positions.len()..][..self.positions.len()];
        let apart = |(a, b): (&f64, &f64)| if a == b { 0.0 } else { (a - b).abs().min(1e6) };
        own(a).iter().zip(own(b)).map(apart).sum()
    }

    pub fn load<'a>(&self, member: usize, bench: &'a mut Workbench) -> Numbers<'a> {
        if bench.family.replace(self.id) != Some(self.id) {
            bench.numbers.clone_from(&self.base);
        }
        let own = &self.values[member * self.positions.len()..];
        for (&position, &value) in self.positions.iter().zip(own) {
            bench.numbers[position] = value;
        }
        self.split(&bench.numbers)
    }

    fn split<'a>(&self, numbers: &'a [f64]) -> Numbers<'a> {
        let (cost, rest) = numbers.split_at(self.columns());
        let (hessian, tail) = rest[1..].split_at(self.hessian.count());
        let (matrix, bounds) = tail.split_at(self.matrix.count());
        let (lower, upper) = bounds.split_at(bounds.len() / 2);
        Numbers { cost, constant: rest[0], hessian, matrix, lower, upper }
    }

    /// Each number's mean size over the members, leaving out infinities.
    fn sizes(&self) -> Vec<f64> {
        let size = |value: &f64| if value.is_finite() { value.abs() } else { 0.0 };
        let mut sizes: Vec<f64> = self.base.iter().map(size).collect();
        self.positions.iter().for_each(|&position| sizes[position] = 0.0);
        for (&position, value) in self.positions.iter().cycle().zip(&self.values) {
            sizes[position] += size(value) / self.scenarios.len() as f64;
        }
        sizes
    }

    fn scale(&mut self) {
        let (columns, sizes) = (self.columns(), self.sizes());
        let sizes = self.split(&sizes);
        let mut curvature = vec![0.0; columns];
        for ((column, row), &size) in self.hessian.entries().zip(sizes.hessian) {
            curvature[column] += if row == column { size } else { 0.0 };
        }
        let mut end = self.linear_rows();
        let cones: Vec<Range<usize>> = (self.cones.iter())
            .map(|cone| {
                end += cone.rows();
                end - cone.rows()..end
            })
            .collect();
        let Units { lines, cost } = Units::of(&Sizes {
            matrix: &self.matrix,
            entries: sizes.matrix,
            cost: sizes.cost,
            curvature: &curvature,
            lower: sizes.lower,
            upper: sizes.upper,
            cones: &cones,
        });
        let factors: Vec<f64> = (lines[..columns].iter().map(|unit| unit / cost))
            .chain([1.0 / cost])
            .chain(self.hessian.entries().map(|(a, b)| lines[a] * lines[b] / cost))
            .chain(self.matrix.entries().map(|(row, column)| lines[column] / lines[columns + row]))
            .chain(lines.iter().chain(&lines).map(|unit| 1.0 / unit))
            .collect();
        self.base.iter_mut().zip(&factors).for_each(|(value, factor)| *value *= factor);
        for (&position, value) in self.positions.iter().cycle().zip(&mut self.values) {
            *value *= factors[position];
        }
        (self.units, self.cost_unit) = (lines[..columns].to_vec(), cost);
        let sizes = self.sizes();
        let sizes = self.split(&sizes);
        let least = |sizes: &[f64]| sizes.iter().filter(|&&v| v > 0.0).fold(1.0, |a, &b| b.min(a));
        self.finest = (least(sizes.cost), least(sizes.lower).min(least(sizes.upper)));
    }
}

fn rearrange(family: &Family) -> Result<(Pattern, Vec<Origin>, Limits)> {
    let (columns, rows, at) = (family.matrix.lines(), family.matrix.width(), family.offsets());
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
    let lines = kept.iter().map(|&row| by_row[row].iter().map(|&(column, _)| column));
    let origins = ((0..=at.constant).chain(at.hessian..at.matrix).map(Origin::Plain))
        .chain(kept.iter().flat_map(|&row| &by_row[row]).map(|&(_, place)| Origin::Plain(place)))
        .chain((0..columns).map(Origin::Lower))
        .chain(kept.iter().map(|row| Origin::Bound(at.row_lower + row)))
        .chain((0..columns).map(Origin::Upper))
        .chain(kept.iter().map(|row| Origin::Bound(at.row_upper + row)))
        .collect();
    Ok((Pattern::from_lines(lines, columns)?, origins, limits))
}

impl Origin {
    fn varies(&self, varies: &[bool], limits: &Limits) -> bool {
        match *self {
            Self::Plain(position) | Self::Bound(position) => varies[position],
            Self::Lower(column) | Self::Upper(column) => {
                limits[column].iter().any(|&(entry, low, high)| {
                    entry.is_some_and(|e| varies[e]) || varies[low] || varies[high]
                })
            }
        }
    }

    fn value(&self, raw: &[f64], limits: &Limits) -> f64 {
        match *self {
            Self::Plain(position) => raw[position],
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
