//! A linear program as the simplex method takes it, and what it keeps of one between calls.

use crate::linalg::Pattern;

/// A matrix's pattern by columns.
pub struct Columns {
    pub(super) pattern: Pattern,
    /// The place of each entry among the values by rows.
    pub(super) places: Vec<u32>,
}

impl Columns {
    /// After the matrix's own columns comes one for each row's value, with the single entry -1.
    pub fn of(rows: &Pattern) -> Self {
        let (pattern, places) = rows.transposed();
        Self { pattern: pattern.with_identity(), places }
    }
}

/// Minimise `cost·x + Σ weight·(x - center)² / 2` within the bounds, with each square replaced by
/// a piecewise linear function. A *line* is a column or, after those, a row.
#[derive(Clone, Copy)]
pub struct Program<'a> {
    pub rows: &'a Pattern,
    pub entries: &'a [f64],
    pub columns: &'a Columns,
    pub cost: &'a [f64],
    /// By line.
    pub lower: &'a [f64],
    pub upper: &'a [f64],
    pub pulls: &'a [Pull],
    /// The sizes below which errors in the values, and in the costs, are not relative.
    pub floors: (f64, f64),
    /// How far a line that has no bound is taken to range. See [`horizon_of`].
    pub horizon: f64,
    /// The relative error allowed in the rows, and in the optimality conditions.
    pub feasibility: f64,
    pub accuracy: f64,
    /// A call fails once it has taken this much work.
    pub most_work: f64,
}

/// One of a program's `floors`, from the numbers of that kind.
pub fn floor_of<'a>(numbers: impl IntoIterator<Item = &'a f64>) -> f64 {
    let sizes = numbers.into_iter().map(|v| v.abs()).filter(|&size| size > 0.0);
    (100.0 * sizes.fold(1.0, f64::min)).clamp(1e-4, 1.0)
}

/// A program's `horizon`: the largest of its finite bounds.
pub fn horizon_of<'a>(bounds: impl IntoIterator<Item = &'a f64>) -> f64 {
    bounds.into_iter().map(|v| v.abs()).filter(|size| size.is_finite()).fold(0.0, f64::max)
}

/// A column's proximal term.
#[derive(Clone, Copy, Debug)]
pub struct Pull {
    pub column: usize,
    pub weight: f64,
    pub center: f64,
    /// A guess at the term's derivative in the answer, and how finely to resolve it there.
    pub slope: f64,
    pub resolution: f64,
    /// Whether the term stays finest at the guess, whatever slope the start's prices suggest.
    pub is_pinned: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Basic,
    Lower,
    Upper,
    /// Not basic, and yet at neither bound.
    Between,
}

/// A start. An empty one stands for the basis of the rows, and lines that it lacks are basic.
#[derive(Clone, Default)]
pub struct Basis {
    /// By line.
    pub places: Vec<Place>,
    /// The values of the lines that lie between their bounds, where they are not 0.
    pub(super) between: Vec<(u32, f64)>,
    /// The edge weights of the basic lines, in their order.
    pub(super) weights: Vec<f32>,
}

impl Basis {
    pub fn of(places: Vec<Place>) -> Self {
        Self { places, ..Self::default() }
    }

    /// The lines for which a basis has no room start at these values.
    pub fn near(places: Vec<Place>, values: &[f64]) -> Self {
        let basic = (0..).zip(values).zip(&places).filter(|(_, place)| **place == Place::Basic);
        let between = basic.map(|((line, &value), _)| (line, value)).collect();
        Self { places, between, weights: Vec::new() }
    }

    /// Drops the lines that fail `keep`.
    pub fn retain(&mut self, keep: impl Fn(usize) -> bool) {
        let basic = (0..self.places.len()).filter(|&line| self.places[line] == Place::Basic);
        self.weights =
            basic.zip(&self.weights).filter(|(k, _)| keep(*k)).map(|(_, w)| *w).collect();
        self.between.retain(|&(line, _)| (0..=line as usize).all(&keep));
        let mut lines = 0..;
        self.places.retain(|_| lines.next().is_some_and(&keep));
    }

    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }
}
