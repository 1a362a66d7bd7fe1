//! The explicit inverse of a basis's *kernel*: its active rows in its basic columns.

/// Smaller multipliers count as zero.
pub(super) const TINY: f64 = 1e-14;

pub(super) type Lanes = [f64; 4];

/// Vector r says how the basic columns move with active row r. Entries past the size are zero.
#[derive(Default)]
pub(super) struct Inverse {
    pub size: usize,
    stride: usize,
    entries: Vec<Lanes>,
}

crate::reusing_clone!(Inverse: size, stride, entries);

impl Inverse {
    pub fn clear(&mut self) {
        self.size = 0;
        self.entries.clear();
    }

    pub fn bytes(&self) -> usize {
        size_of::<Lanes>() * self.entries.capacity()
    }

    /// Makes `vector` zero, with room for one more than the size.
    #[inline(always)]
    pub fn blank(&self, vector: &mut Vec<Lanes>) {
        vector.clear();
        vector.resize(self.size / 4 + 1, [0.0; 4]);
    }

    #[inline(always)]
    pub fn vector(&self, r: usize) -> &[Lanes] {
        &self.entries[r * self.stride..][..self.size.div_ceil(4)]
    }

    #[inline(always)]
    pub fn at(&self, r: usize, s: usize) -> f64 {
        self.entries.as_flattened()[4 * r * self.stride + s]
    }

    /// Adds a multiple of each vector's entry s to its own number.
    #[inline(always)]
    pub fn add_across(&self, s: usize, factor: f64, to: &mut [f64]) {
        for (to, own) in to.iter_mut().zip(self.entries.chunks_exact(self.stride)) {
            *to += factor * own.as_flattened()[s];
        }
    }

    /// Adds `factor·multipliers[r]·vector` to each vector r. Returns the work.
    #[inline(always)]
    pub fn update(&mut self, multipliers: &[f64], factor: f64, vector: &[Lanes]) -> usize {
        let (vector, mut work) = (&vector[..self.size.div_ceil(4)], 0);
        for (own, &multiplier) in self.entries.chunks_exact_mut(self.stride).zip(multipliers) {
            if multiplier != 0.0 {
                add(own, factor * multiplier, vector);
                work += vector.len() + 2;
            }
        }
        work
    }

    #[inline(always)]
    pub fn set(&mut self, r: usize, factor: f64, vector: &[Lanes]) {
        let own = &mut self.entries[r * self.stride..][..self.size.div_ceil(4)];
        own.iter_mut().zip(vector).for_each(|(to, from)| *to = from.map(|x| factor * x));
    }

    /// By a row and a column of zeros.
    pub fn grow(&mut self) {
        if self.size == 4 * self.stride {
            let (old, stride) = (self.stride, self.stride + 1 + self.stride / 8);
            self.entries.resize(self.size * stride, [0.0; 4]);
            for r in (0..self.size).rev() {
                self.entries.copy_within(r * old..(r + 1) * old, r * stride);
                self.entries[r * stride + old..(r + 1) * stride].fill([0.0; 4]);
            }
            self.stride = stride;
        }
        self.size += 1;
        self.entries.resize(self.size * self.stride, [0.0; 4]);
    }

    /// The last row and column take the places of these.
    pub fn remove(&mut self, r: usize, s: usize) {
        let (last, stride) = (self.size - 1, self.stride);
        self.entries.copy_within(last * stride..(last + 1) * stride, r * stride);
        self.entries.truncate(last * stride);
        for own in self.entries.chunks_exact_mut(stride).map(<[Lanes]>::as_flattened_mut) {
            own[s] = own[last];
            own[last] = 0.0;
        }
        self.size = last;
    }

    /// Starts afresh from the kernel's entries, as (row, column, value), by Gauss-Jordan
    /// elimination. False if a pivot is below `least`.
    pub fn invert(&mut self, kernel: &[(u32, u32, f64)], least: f64) -> bool {
        let (size, stride) = (self.size, self.stride);
        self.entries.fill([0.0; 4]);
        for &(r, s, value) in kernel {
            self.entries.as_flattened_mut()[4 * stride * s as usize + r as usize] = value;
        }
        let (mut swaps, mut pivot_row, mut column) = (Vec::new(), Vec::new(), Vec::new());
        for k in 0..size {
            let size_at = |r: &usize| self.at(*r, k).abs();
            let best = (k..size).max_by(|a, b| size_at(a).total_cmp(&size_at(b))).unwrap_or(k);
            let pivot = self.at(best, k);
            if pivot.is_nan() || pivot.abs() < least {
                return false;
            }
            (0..stride).for_each(|c| self.entries.swap(k * stride + c, best * stride + c));
            swaps.push(best);
            column.clear();
            for own in self.entries.chunks_exact_mut(stride) {
                column.push(std::mem::take(&mut own.as_flattened_mut()[k]));
            }
            pivot_row.clear();
            pivot_row.extend(self.vector(k));
            pivot_row.as_flattened_mut()[k] = 1.0;
            self.update(&column, -1.0 / pivot, &pivot_row);
            self.set(k, 1.0 / pivot, &pivot_row);
        }
        for own in self.entries.chunks_exact_mut(stride.max(1)) {
            swaps.iter().enumerate().rev().for_each(|(k, &r)| own.as_flattened_mut().swap(k, r));
        }
        true
    }
}

#[inline(always)]
pub(super) fn add(to: &mut [Lanes], factor: f64, from: &[Lanes]) {
    for (to, from) in to.iter_mut().zip(from) {
        *to = std::array::from_fn(|lane| to[lane] + factor * from[lane]);
    }
}

#[inline(always)]
pub(super) fn dot(a: &[Lanes], b: &[Lanes]) -> f64 {
    let mut sums = [0.0; 4];
    for (a, b) in a.iter().zip(b) {
        sums = std::array::from_fn(|lane| sums[lane] + a[lane] * b[lane]);
    }
    (sums[0] + sums[2]) + (sums[1] + sums[3])
}
