//! Compressed sparsity patterns.

use std::ops::Range;

use crate::Result;
use crate::error::require;

/// Skipping a major vector up to this long would not repay a mispredicted branch.
const SHORT: usize = 6;

/// Runs `$body`, in which `$major(k)` gives the indices and values of major vector k of a run of
/// major vectors of one length. Short lengths get a copy each, in which the compiler unrolls the
/// major vector's loop.
macro_rules! for_run {
    ($pattern:ident, $run:ident, $values:ident, |$major:ident| $body:expr) => {
        for_run!($pattern, $run, $values, |$major| $body, 1 2 3 4 5 6)
    };
    ($pattern:ident, $run:ident, $values:ident, |$major:ident| $body:expr, $($short:literal)+) => {{
        let places = $pattern.starts[$run.start]..$pattern.starts[$run.end];
        let (indices, values) = (&$pattern.indices[places.clone()], &$values[places]);
        let part = |k: usize, length: usize| {
            let start = (k - $run.start) * length;
            (&indices[start..start + length], &values[start..start + length])
        };
        match $pattern.span($run.start).len() {
            $($short => {
                let $major = |k| part(k, $short);
                $body
            })+
            length => {
                let $major = |k| part(k, length);
                $body
            }
        }
    }};
}

/// Where a matrix has entries, by its *major* vectors: its rows or its columns, as the owner says.
#[derive(Clone, Debug)]
pub struct Pattern {
    starts: Vec<usize>,
    indices: Vec<u32>,
    width: usize,
}

impl Pattern {
    /// Each major vector's indices must increase and lie below `width`.
    pub fn new(starts: Vec<usize>, indices: Vec<u32>, width: usize) -> Result<Self> {
        let framed = starts.first() == Some(&0) && starts.last() == Some(&indices.len());
        require!(framed && starts.is_sorted(), "a sparse matrix has inconsistent offsets");
        let pattern = Self { starts, indices, width };
        for major in (0..pattern.majors()).map(|major| pattern.major(major)) {
            let inside = major.last().is_none_or(|&last| (last as usize) < width);
            require!(
                inside && major.is_sorted_by(|a, b| a < b),
                "a sparse matrix has unsorted, repeated or out-of-range indices"
            );
        }
        Ok(pattern)
    }

    pub fn from_majors<L: IntoIterator<Item = usize>>(
        majors: impl IntoIterator<Item = L>,
        width: usize,
    ) -> Result<Self> {
        let (mut starts, mut indices) = (vec![0], Vec::new());
        for major in majors {
            indices.extend(major.into_iter().map(|index| index as u32));
            starts.push(indices.len());
        }
        Self::new(starts, indices, width)
    }

    /// From pairs of a major vector and an index. Each major vector's indices keep their order,
    /// sorted or not, and must lie below the width.
    pub fn grouped(
        majors: usize,
        width: usize,
        pairs: impl Iterator<Item = (u32, u32)> + Clone,
    ) -> Self {
        let mut starts = vec![0; majors + 2];
        pairs.clone().for_each(|(major, _)| starts[major as usize + 2] += 1);
        (2..starts.len()).for_each(|k| starts[k] += starts[k - 1]);
        let mut indices = vec![0; starts[majors + 1]];
        pairs.for_each(|(major, index)| {
            assert!((index as usize) < width);
            let next = &mut starts[major as usize + 1];
            (indices[*next], *next) = (index, *next + 1);
        });
        starts.pop();
        Self { starts, indices, width }
    }

    /// With no major vectors yet.
    pub fn empty(width: usize) -> Self {
        Self { starts: vec![0], indices: Vec::new(), width }
    }

    pub fn majors(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn count(&self) -> usize {
        self.indices.len()
    }

    #[inline]
    pub fn span(&self, major: usize) -> Range<usize> {
        self.starts[major]..self.starts[major + 1]
    }

    #[inline]
    pub fn major(&self, major: usize) -> &[u32] {
        &self.indices[self.span(major)]
    }

    #[inline]
    pub fn index(&self, place: usize) -> usize {
        self.indices[place] as usize
    }

    /// Every entry as (major vector, index), in the order of their values.
    pub fn entries(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        (0..self.majors())
            .flat_map(|major| self.major(major).iter().map(move |&i| (major, i as usize)))
    }

    /// The other way round, with the place that each of its entries has here.
    pub fn transposed(&self) -> (Self, Vec<u32>) {
        let mut starts = vec![0; self.width + 2];
        self.indices.iter().for_each(|&index| starts[index as usize + 2] += 1);
        (2..starts.len()).for_each(|k| starts[k] += starts[k - 1]);
        let (mut indices, mut places) = (vec![0; self.count()], vec![0; self.count()]);
        for (place, (major, index)) in self.entries().enumerate() {
            let next = &mut starts[index + 1];
            (indices[*next], places[*next]) = (major as u32, place as u32);
            *next += 1;
        }
        starts.pop();
        (Self { starts, indices, width: self.majors() }, places)
    }

    /// With the major vectors of an identity matrix after its own.
    pub fn with_identity(mut self) -> Self {
        self.starts.extend(self.count() + 1..=self.count() + self.width);
        self.indices.extend(0..self.width as u32);
        self
    }

    /// A copy whose major vectors may reach up to this width, if that is more.
    pub fn widened(&self, width: usize) -> Self {
        Self { width: width.max(self.width), ..self.clone() }
    }

    /// The indices must lie below the width.
    pub fn push_major(&mut self, major: impl Iterator<Item = usize>) {
        let width = self.width;
        self.indices
            .extend(major.inspect(|&index| assert!(index < width)).map(|index| index as u32));
        self.starts.push(self.indices.len());
    }

    /// The product of one major vector with a dense vector.
    #[inline(always)]
    pub fn dot(&self, major: usize, values: &[f64], dense: &[f64]) -> f64 {
        let span = self.span(major);
        assert!(dense.len() >= self.width);
        // SAFETY: `new` keeps the indices below the width.
        unsafe { gather(&self.indices[span.clone()], &values[span], dense) }
    }

    /// That product, and the sum of the sizes of its terms.
    #[inline(always)]
    pub fn dot_and_size(&self, major: usize, values: &[f64], dense: &[f64]) -> (f64, f64) {
        let entries = self.major(major).iter().zip(&values[self.span(major)]);
        let terms = entries.map(|(&index, value)| value * dense[index as usize]);
        terms.fold((0.0, 0.0), |(sum, size), term| (sum + term, size + term.abs()))
    }

    /// Adds a multiple of one major vector to a dense vector.
    #[inline(always)]
    pub fn add_to(&self, major: usize, values: &[f64], factor: f64, dense: &mut [f64]) {
        self.add_places(self.span(major), values, factor, dense);
    }

    #[inline(always)]
    pub fn add_places(&self, places: Range<usize>, values: &[f64], factor: f64, dense: &mut [f64]) {
        assert!(dense.len() >= self.width);
        // SAFETY: as in `dot`.
        unsafe { scatter(&self.indices[places.clone()], &values[places], factor, dense) }
    }

    /// For each major vector k of a run: `vector -= major·vector[k]·scales[k]`.
    #[inline(always)]
    pub fn sweep_forward(
        &self,
        run: Range<usize>,
        values: &[f64],
        scales: &[f64],
        vector: &mut [f64],
    ) {
        assert!(vector.len() >= self.width.max(run.end));
        for_run!(self, run, values, |major| for k in run.clone() {
            let ((indices, values), scale) = (major(k), scales[k]);
            if indices.len() > SHORT && scale == 0.0 {
                continue;
            }
            // SAFETY: as in `dot`, and k is below the run's end.
            unsafe { scatter(indices, values, -vector.get_unchecked(k) * scale, vector) }
        });
    }

    /// For each major vector k of a run, last first: `vector[k] = (vector[k] -
    /// major·vector)·scales[k]`.
    #[inline(always)]
    pub fn sweep_back(
        &self,
        run: Range<usize>,
        values: &[f64],
        scales: &[f64],
        vector: &mut [f64],
    ) {
        assert!(vector.len() >= self.width.max(run.end));

        for_run!(self, run, values, |major| for k in run.clone().rev() {
            let ((indices, values), scale) = (major(k), scales[k]);
            if indices.len() > SHORT && scale == 0.0 {
                vector[k] = 0.0;
                continue;
            }
            // SAFETY: as in `sweep_forward`.
            unsafe {
                *vector.get_unchecked_mut(k) =
                    (vector.get_unchecked(k) - gather(indices, values, vector)) * scale
            }
        });
    }

    /// For each major vector k of a run: `products[k] = major·x` and `sum += major·y[k]`.
    #[inline(always)]
    pub fn multiply_both(
        &self,
        run: Range<usize>,
        values: &[f64],
        (x, products): (&[f64], &mut [f64]),
        (y, sum): (&[f64], &mut [f64]),
    ) {
        assert!(x.len() >= self.width && sum.len() >= self.width);

        for_run!(self, run, values, |major| for k in run.clone() {
            let (indices, values) = major(k);
            // SAFETY: as in `dot`.
            unsafe {
                products[k] = gather(indices, values, x);
                scatter(indices, values, y[k], sum);
            }
        });
    }

    /// The first `majors` major vectors, in runs of equal length.
    pub fn runs(&self, majors: usize) -> Vec<Range<usize>> {
        let mut runs: Vec<Range<usize>> = Vec::new();
        for major in 0..majors {
            match runs.last_mut() {
                Some(run) if self.span(run.start).len() == self.span(major).len() => run.end += 1,
                _ => runs.push(major..major + 1),
            }
        }
        runs
    }
}

/// # Safety
/// Every index must lie within `dense`.
#[inline(always)]
unsafe fn gather(indices: &[u32], values: &[f64], dense: &[f64]) -> f64 {
    // SAFETY: the caller's promise.
    let term = |index: u32, value: f64| value * unsafe { dense.get_unchecked(index as usize) };
    let ((indices, last_index), (values, last_value)) =
        (indices.as_chunks::<2>(), values.as_chunks::<2>());
    let last = last_index.first().zip(last_value.first());
    // Two sums, since one addition has to wait for the one before.
    let mut sums = [last.map_or(-0.0, |(&index, &value)| term(index, value)), -0.0];
    for (index, value) in indices.iter().zip(values).rev() {
        sums = [sums[0] + term(index[0], value[0]), sums[1] + term(index[1], value[1])];
    }
    sums[0] + sums[1]
}

/// # Safety
/// As for [`gather`].
#[inline(always)]
unsafe fn scatter(indices: &[u32], values: &[f64], factor: f64, dense: &mut [f64]) {
    for (&index, value) in indices.iter().zip(values) {
        // SAFETY: the caller's promise.
        *unsafe { dense.get_unchecked_mut(index as usize) } += factor * value;
    }
}
