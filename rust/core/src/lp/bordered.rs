//! A linear program whose sparse rows stay, and whose dense rows come and go.

use std::sync::Arc;

use super::program::OwnedProgram;
use crate::Result;
use crate::linalg::Pattern;

/// The pattern of the sparse rows, both ways round.
pub struct Shape {
    pub rows: Pattern,
    pub columns: Pattern,
    /// For each entry by rows: its row, and its place among the entries by columns.
    places: Vec<(u32, u32)>,
}

/// Minimise `cost·x` within the bounds. The *variables* are the columns, the sparse rows' values,
/// and the values of the *border*: rows with entries in the first `width` columns only, as cuts are.
pub struct Bordered {
    pub shape: Arc<Shape>,
    pub entries: Vec<f64>,
    pub by_column: Vec<f64>,
    pub cost: Vec<f64>,
    /// By variable.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    pub width: usize,
    pub border: Vec<f64>,
}

impl Bordered {
    pub fn new(rows: Pattern, [entries, cost, lower, upper]: [Vec<f64>; 4], width: usize) -> Self {
        let (columns, sources) = rows.transposed();
        let mut places = vec![(0, 0); rows.count()];
        for (place, &source) in sources.iter().enumerate() {
            places[source as usize] = (columns.index(place) as u32, place as u32);
        }
        let by_column = sources.iter().map(|&source| entries[source as usize]).collect();
        let shape = Arc::new(Shape { rows, columns, places });
        Self { shape, entries, by_column, cost, lower, upper, width, border: Vec::new() }
    }

    /// The first variable of the border.
    #[inline(always)]
    pub fn first_dense(&self) -> usize {
        self.cost.len() + self.shape.rows.majors()
    }

    /// Of a variable of the border.
    #[inline(always)]
    pub fn dense_row(&self, var: usize) -> &[f64] {
        &self.border[(var - self.first_dense()) * self.width..][..self.width]
    }

    /// Returns the entry's row and column, and by how much it has grown.
    pub fn set_entry(&mut self, place: usize, value: f64) -> (usize, usize, f64) {
        let ((row, other), change) = (self.shape.places[place], value - self.entries[place]);
        (self.entries[place], self.by_column[other as usize]) = (value, value);
        (row as usize, self.shape.rows.index(place), change)
    }

    /// Adds `row·x >= lower` to the border.
    pub fn push(&mut self, row: impl Iterator<Item = f64>, lower: f64) {
        self.border.extend(row);
        self.lower.push(lower);
        self.upper.push(f64::INFINITY);
    }

    /// With the border as ordinary rows, for the sparse method.
    pub fn whole(&self) -> Result<OwnedProgram> {
        let (mut rows, mut entries) = (self.shape.rows.clone(), self.entries.clone());
        for row in self.border.chunks_exact(self.width) {
            rows.push_major((0..self.width).filter(|&column| row[column] != 0.0));
            entries.extend(row.iter().filter(|entry| **entry != 0.0));
        }
        OwnedProgram::new(
            rows,
            [entries, self.cost.clone(), self.lower.clone(), self.upper.clone()],
        )
    }

    /// Drops the rows of the border that are not marked.
    pub fn retain(&mut self, keep: &[bool]) {
        let (first, width, mut kept) = (self.first_dense(), self.width, 0);
        for row in (0..keep.len()).filter(|&row| keep[row]) {
            self.border.copy_within(row * width..(row + 1) * width, kept * width);
            self.lower[first + kept] = self.lower[first + row];
            kept += 1;
        }
        self.border.truncate(kept * width);
        self.lower.truncate(first + kept);
        self.upper.truncate(first + kept);
    }
}

crate::reusing_clone!(Bordered: shape, entries, by_column, cost, lower, upper, width, border);
