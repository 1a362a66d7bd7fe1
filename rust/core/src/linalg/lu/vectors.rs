//! Sparse rows or columns, built one after the other.

use crate::linalg::Bits;

pub(super) type Entry = (u32, f64);

#[derive(Clone, Default)]
pub(super) struct Vectors {
    ends: Vec<u32>,
    pub entries: Vec<Entry>,
}

impl Vectors {
    pub fn clear(&mut self) {
        self.ends.clear();
        self.ends.push(0);
        self.entries.clear();
    }

    /// Ends a vector with the entries that were pushed since the last.
    #[inline(always)]
    pub fn end_vector(&mut self) {
        self.ends.push(self.entries.len() as u32);
    }

    pub fn count(&self) -> usize {
        self.ends.len() - 1
    }

    #[inline(always)]
    pub fn vector(&self, k: usize) -> &[Entry] {
        &self.entries[self.ends[k] as usize..self.ends[k + 1] as usize]
    }

    /// Becomes the transpose of `other`, whose indices lie below `width`.
    pub fn transpose(&mut self, other: &Self, width: usize) {
        self.ends.clear();
        self.ends.resize(width + 2, 0);
        other.entries.iter().for_each(|&(index, _)| self.ends[index as usize + 2] += 1);
        for k in 2..width + 2 {
            self.ends[k] += self.ends[k - 1];
        }
        self.entries.resize(other.entries.len(), (0, 0.0));
        for k in 0..if other.entries.is_empty() { 0 } else { other.count() } {
            for &(index, value) in other.vector(k) {
                let place = &mut self.ends[index as usize + 1];
                self.entries[*place as usize] = (k as u32, value);
                *place += 1;
            }
        }
        self.ends.pop();
    }

    /// Makes `filled` the set of the vectors that have an entry.
    pub fn mark_filled(&self, filled: &mut Bits) {
        filled.reset(self.count());
        for k in 0..if self.entries.is_empty() { 0 } else { self.count() } {
            filled.set(k, self.ends[k] != self.ends[k + 1]);
        }
    }
}
