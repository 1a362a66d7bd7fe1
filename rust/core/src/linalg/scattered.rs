//! Vectors whose cost is that of their nonzeros.

/// A set of indices, one bit each. Going through it in order takes no sorting.
#[derive(Clone, Default)]
pub struct Bits(pub(super) Vec<u64>);

impl Bits {
    /// Makes it empty, with room for indices below `length`.
    pub fn reset(&mut self, length: usize) {
        self.0.clear();
        self.0.resize(length.div_ceil(64), 0);
    }

    #[inline(always)]
    pub fn insert(&mut self, k: usize) {
        self.0[k / 64] |= 1 << (k % 64);
    }

    #[inline(always)]
    pub fn set(&mut self, k: usize, present: bool) {
        let word = &mut self.0[k / 64];
        *word = *word & !(1 << (k % 64)) | u64::from(present) << (k % 64);
    }

    /// The member with the highest score among about `most` of them, from the word `cursor` on
    /// and around. The cursor moves past them.
    #[inline(always)]
    pub fn best(
        &self,
        cursor: &mut usize,
        most: usize,
        score: impl Fn(usize) -> f64,
    ) -> Option<usize> {
        let (mut best, mut seen) = (None, 0);
        let mut highest = f64::NEG_INFINITY;
        let start = (*cursor).min(self.0.len());
        for (offset, words) in [(start, &self.0[start..]), (0, &self.0[..start])] {
            for (w, &word) in words.iter().enumerate().filter(|(_, word)| **word != 0) {
                let mut word = word;
                while word != 0 {
                    let k = 64 * (offset + w) + word.trailing_zeros() as usize;
                    word &= word - 1;
                    seen += 1;
                    let score = score(k);
                    if score > highest {
                        (best, highest) = (Some(k), score);
                    }
                }
                if seen >= most {
                    *cursor = offset + w + 1;
                    return best;
                }
            }
        }
        best
    }
}

/// A dense array that knows where it is not zero: by marks while it is being summed, and by a
/// list once it is finished.
#[derive(Default)]
pub struct Scattered {
    pub values: Vec<f64>,
    pub(super) marks: Bits,
    pub support: Vec<u32>,
    /// How many more additions are worth marking. At 0, every entry is marked.
    pub(super) patience: usize,
}

impl Scattered {
    pub fn reset(&mut self, length: usize) {
        self.values.clear();
        self.values.resize(length.next_multiple_of(64), 0.0);
        self.marks.reset(length);
        self.support.clear();
    }

    /// For a finished vector.
    pub fn clear(&mut self) {
        self.support.iter().for_each(|&k| self.values[k as usize] = 0.0);
        self.support.clear();
    }

    #[inline(always)]
    pub fn add(&mut self, k: usize, value: f64) {
        self.values[k] += value;
        self.marks.insert(k);
    }

    /// Subtracts a multiple of a sparse vector.
    ///
    /// # Safety
    /// Its indices must lie below the length.
    #[inline(always)]
    pub(super) unsafe fn subtract(&mut self, multiple: f64, vector: &[(u32, f64)]) {
        for &(k, entry) in vector {
            // SAFETY: the caller's promise.
            *unsafe { self.values.get_unchecked_mut(k as usize) } -= multiple * entry;
        }
        if self.patience > vector.len() {
            self.patience -= vector.len();
            vector.iter().for_each(|&(k, _)| self.marks.insert(k as usize));
        } else if self.patience > 0 {
            self.mark_all();
        }
    }

    #[cold]
    fn mark_all(&mut self) {
        self.patience = 0;
        self.marks.0.fill(u64::MAX);
    }

    /// Of a finished vector.
    pub fn entries(&self) -> impl Iterator<Item = (usize, f64)> + '_ {
        self.support.iter().map(|&k| (k as usize, self.values[k as usize]))
    }

    /// Lists the marked entries that pass `keep`, and sets the others to zero.
    #[inline(always)]
    pub fn finish(&mut self, keep: impl Fn(usize, f64) -> bool) {
        let mut count = 0;
        for (w, word) in self.marks.0.iter_mut().enumerate().filter(|(_, word)| **word != 0) {
            let mut word = std::mem::take(word);
            self.support.resize(count + word.count_ones() as usize, 0);
            while word != 0 {
                let k = 64 * w + word.trailing_zeros() as usize;
                word &= word - 1;
                let kept = keep(k, self.values[k]);
                self.values[k] = if kept { self.values[k] } else { 0.0 };
                self.support[count] = k as u32;
                count += usize::from(kept);
            }
        }
        self.support.truncate(count);
    }

    /// Visits the marked entries that are `among` these, in increasing order or else decreasing.
    /// A visit may add to the entries still to come.
    #[inline(always)]
    pub(super) fn sweep<const UP: bool>(
        &mut self,
        among: &Bits,
        mut visit: impl FnMut(&mut Self, usize),
    ) {
        let words = among.0.len().min(self.marks.0.len());
        for turn in 0..words {
            let w = if UP { turn } else { words - 1 - turn };
            let mut open = among.0[w];
            let next =
                |rest: u64| if UP { rest.trailing_zeros() } else { 63 - rest.leading_zeros() };
            while self.patience > 0 && self.marks.0[w] & open != 0 {
                let bit = next(self.marks.0[w] & open);
                open &= if UP { u64::MAX << bit << 1 } else { (1 << bit) - 1 };
                visit(self, 64 * w + bit as usize);
            }
            while self.patience == 0 && open != 0 {
                let bit = next(open);
                open ^= 1 << bit;
                if self.values[64 * w + bit as usize] != 0.0 {
                    visit(self, 64 * w + bit as usize);
                }
            }
        }
    }
}
