//! A family in the form that the native oracles solve: scaled, by rows, and with each row of
//! a single entry turned into a bound.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::rearrange::rearrange;
use super::scaling::{ScaleFactors, Sizes};
use super::{Cone, Family, Pattern};
use crate::Result;

pub struct Programs {
    id: usize,
    /// By rows. The cones' rows come last.
    pub matrix: Pattern,
    /// The upper triangle, by columns.
    pub hessian: Pattern,
    pub cones: Vec<Cone>,
    pub listed: Vec<usize>,
    pub stages: Vec<u32>,
    pub scenarios: Vec<usize>,
    /// Each column's original value is its scaled value times its scale.
    pub scales: Vec<f64>,
    pub cost_scale: f64,
    /// The smallest cost and the smallest bound that are not zero, scaled.
    pub smallest: (f64, f64),
    /// The largest scaled cost, or 1 if that is more.
    pub largest_cost: f64,
    /// The largest scaled bound that is finite.
    pub largest_bound: f64,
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

/// A worker's copy of one scenario's numbers. Moving to a neighbour rewrites only what differs.
#[derive(Default)]
pub struct NumberBuffer {
    family: Option<usize>,
    numbers: Vec<f64>,
}

impl Programs {
    pub fn new(family: &Family) -> Result<Self> {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        family.check()?;
        let (matrix, cones, origins, limits) = rearrange(family)?;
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
            cones,
            listed: family.listed.clone(),
            stages: family.stages.clone(),
            scenarios: family.scenarios.clone(),
            scales: Vec::new(),
            cost_scale: 1.0,
            smallest: (1.0, 1.0),
            largest_cost: 1.0,
            largest_bound: 0.0,
            base: origins.iter().map(|origin| origin.value(&raw, &limits)).collect(),
            positions,
            values,
        };
        programs.scale(&family.unlikely);
        Ok(programs)
    }

    pub fn columns(&self) -> usize {
        self.matrix.width()
    }

    pub fn rows(&self) -> usize {
        self.matrix.majors()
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

    /// One member's lower and upper bounds.
    pub fn typical_bounds(&self) -> [&[f64]; 2] {
        let Numbers { lower, upper, .. } = self.split(&self.base);
        [lower, upper]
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

    pub fn load<'a>(&self, member: usize, buffer: &'a mut NumberBuffer) -> Numbers<'a> {
        if buffer.family.replace(self.id) != Some(self.id) {
            buffer.numbers.clone_from(&self.base);
        }
        let own = &self.values[member * self.positions.len()..];
        for (&position, &value) in self.positions.iter().zip(own) {
            buffer.numbers[position] = value;
        }
        self.split(&buffer.numbers)
    }

    fn split<'a>(&self, numbers: &'a [f64]) -> Numbers<'a> {
        let (cost, rest) = numbers.split_at(self.columns());
        let (hessian, tail) = rest[1..].split_at(self.hessian.count());
        let (matrix, bounds) = tail.split_at(self.matrix.count());
        let (lower, upper) = bounds.split_at(bounds.len() / 2);
        Numbers { cost, constant: rest[0], hessian, matrix, lower, upper }
    }

    /// Each number's mean size over the members, leaving out infinities and unlikely costs.
    fn sizes(&self, unlikely: &[usize]) -> Vec<f64> {
        let size = |value: &f64| if value.is_finite() { value.abs() } else { 0.0 };
        let mut sizes: Vec<f64> = self.base.iter().map(size).collect();
        self.positions.iter().for_each(|&position| sizes[position] = 0.0);
        for (&position, value) in self.positions.iter().cycle().zip(&self.values) {
            sizes[position] += size(value) / self.scenarios.len() as f64;
        }
        unlikely.iter().for_each(|&column| sizes[column] = 0.0);
        sizes
    }

    fn scale(&mut self, unlikely: &[usize]) {
        let (columns, sizes) = (self.columns(), self.sizes(unlikely));
        let (sizes, signed) = (self.split(&sizes), self.split(&self.base));
        let mut curvature = vec![0.0; columns];
        for ((column, row), &size) in self.hessian.entries().zip(sizes.hessian) {
            curvature[column] += if row == column { size } else { 0.0 };
        }
        unlikely.iter().for_each(|&column| curvature[column] = 0.0);
        let mut end = columns + self.linear_rows();
        let mut cones = Vec::new();
        for &cone in &self.cones {
            cones.push((end, cone));
            end += cone.rows();
        }
        let ScaleFactors { mut vars, cost } = ScaleFactors::of(&Sizes {
            matrix: &self.matrix,
            entries: sizes.matrix,
            cost: sizes.cost,
            curvature: &curvature,
            lower: sizes.lower,
            upper: sizes.upper,
            signed: [signed.lower, signed.upper],
            cones: &cones,
        });
        self.cones
            .iter_mut()
            .zip(cones)
            .for_each(|(cone, (start, _))| cone.adopt(&mut vars[start..]));
        let factors: Vec<f64> = (vars[..columns].iter().map(|scale| scale / cost))
            .chain([1.0 / cost])
            .chain(self.hessian.entries().map(|(a, b)| vars[a] * vars[b] / cost))
            .chain(self.matrix.entries().map(|(row, column)| vars[column] / vars[columns + row]))
            .chain(vars.iter().chain(&vars).map(|scale| 1.0 / scale))
            .collect();
        self.base.iter_mut().zip(&factors).for_each(|(value, factor)| *value *= factor);
        for (&position, value) in self.positions.iter().cycle().zip(&mut self.values) {
            *value *= factors[position];
        }
        (self.scales, self.cost_scale) = (vars[..columns].to_vec(), cost);
        let sizes = self.sizes(unlikely);
        let sizes = self.split(&sizes);
        let least = |sizes: &[f64]| sizes.iter().filter(|&&v| v > 0.0).fold(1.0, |a, &b| b.min(a));
        self.largest_cost = sizes.cost.iter().fold(1.0, |a, &b| b.max(a));
        self.largest_bound = sizes.lower.iter().chain(sizes.upper).fold(0.0, |a, &b| b.max(a));
        self.smallest = (least(sizes.cost), least(sizes.lower).min(least(sizes.upper)));
    }
}
