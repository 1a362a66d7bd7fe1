//! Compressed sparsity patterns.

use std::ops::Range;

use crate::Result;
use crate::error::require;

/// The entries of a matrix, line after line. A line is a row or a column, as the owner says.
#[derive(Clone, Debug)]
pub struct Pattern {
    starts: Vec<usize>,
    indices: Vec<u32>,
    width: usize,
}

impl Pattern {
    /// Each line's indices must increase and lie below `width`.
    pub fn new(starts: Vec<usize>, indices: Vec<u32>, width: usize) -> Result<Self> {
        let framed = starts.first() == Some(&0) && starts.last() == Some(&indices.len());
        require!(framed && starts.is_sorted(), "a sparse matrix has inconsistent offsets");
        let pattern = Self { starts, indices, width };
        for line in (0..pattern.lines()).map(|line| pattern.line(line)) {
            let inside = line.last().is_none_or(|&last| (last as usize) < width);
            require!(
                inside && line.is_sorted_by(|a, b| a < b),
                "a sparse matrix has unsorted, repeated or out-of-range indices"
            );
        }
        Ok(pattern)
    }

    pub fn from_lines<L: IntoIterator<Item = usize>>(
        lines: impl IntoIterator<Item = L>,
        width: usize,
    ) -> Result<Self> {
        let (mut starts, mut indices) = (vec![0], Vec::new());
        for line in lines {
            indices.extend(line.into_iter().map(|index| index as u32));
            starts.push(indices.len());
        }
        Self::new(starts, indices, width)
    }

    pub fn lines(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn count(&self) -> usize {
        self.indices.len()
    }

    #[inline]
    pub fn span(&self, line: usize) -> Range<usize> {
        self.starts[line]..self.starts[line + 1]
    }

    #[inline]
    pub fn line(&self, line: usize) -> &[u32] {
        &self.indices[self.span(line)]
    }

    #[inline]
    pub fn index(&self, place: usize) -> usize {
        self.indices[place] as usize
    }

    /// Every entry as (line, index), in the order of their values.
    pub fn entries(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        (0..self.lines()).flat_map(|line| self.line(line).iter().map(move |&i| (line, i as usize)))
    }

    /// The product of one line with a dense vector.
    #[inline(always)]
    pub fn dot(&self, line: usize, values: &[f64], dense: &[f64]) -> f64 {
        let (indices, values) = self.checked(line, values, dense.len());
        let mut sum = 0.0;
        for (&index, value) in indices.iter().zip(values) {
            // SAFETY: `new` keeps indices below the width, and `checked` that below the length.
            sum += value * unsafe { dense.get_unchecked(index as usize) };
        }
        sum
    }

    /// Adds a multiple of one line to a dense vector.
    #[inline(always)]
    pub fn add_to(&self, line: usize, values: &[f64], factor: f64, dense: &mut [f64]) {
        let (indices, values) = self.checked(line, values, dense.len());
        for (&index, value) in indices.iter().zip(values) {
            // SAFETY: as in `dot`.
            *unsafe { dense.get_unchecked_mut(index as usize) } += factor * value;
        }
    }

    #[inline(always)]
    fn checked<'a>(
        &'a self,
        line: usize,
        values: &'a [f64],
        dense: usize,
    ) -> (&'a [u32], &'a [f64]) {
        assert!(values.len() == self.indices.len() && dense >= self.width);
        let span = self.span(line);
        // SAFETY: `new` keeps every span inside `indices`, and `values` is as long.
        unsafe { (self.indices.get_unchecked(span.clone()), values.get_unchecked(span)) }
    }
}
