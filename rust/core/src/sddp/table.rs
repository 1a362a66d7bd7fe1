//! Affine functions, stored for finding the highest at a point.

use multiversion::multiversion;

use crate::linalg::dense;

const LANES: usize = 8;
type Lanes = [f64; LANES];

/// A few side by side in each block.
#[derive(Clone)]
pub(super) struct Table {
    width: usize,
    len: usize,
    /// In each block the constants, and then each entry of the slopes. Spare constants are -∞.
    blocks: Vec<Lanes>,
}

impl Table {
    pub fn new(states: usize) -> Self {
        Self { width: states + 1, len: 0, blocks: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The constant, and then the slope.
    pub fn numbers(&self, k: usize) -> impl Iterator<Item = f64> + Clone {
        self.blocks[k / LANES * self.width..][..self.width].iter().map(move |own| own[k % LANES])
    }

    pub fn push(&mut self, constant: f64, slope: &[f64]) {
        if self.len.is_multiple_of(LANES) {
            self.blocks.push([f64::NEG_INFINITY; LANES]);
            self.blocks.resize(self.blocks.len() + self.width - 1, [0.0; LANES]);
        }
        let block = &mut self.blocks[self.len / LANES * self.width..];
        for (own, number) in block.iter_mut().zip([constant].iter().chain(slope)) {
            own[self.len % LANES] = *number;
        }
        self.len += 1;
    }

    pub fn swap_remove(&mut self, k: usize) {
        self.len -= 1;
        let (to, from) = (k / LANES * self.width, self.len / LANES * self.width);
        for entry in 0..self.width {
            self.blocks[to + entry][k % LANES] = self.blocks[from + entry][self.len % LANES];
        }
        self.blocks[from][self.len % LANES] = f64::NEG_INFINITY;
        self.blocks.truncate(self.len.div_ceil(LANES) * self.width);
    }

    /// The highest in each lane, with its value. An empty lane's is -∞.
    pub fn highest(&self, state: &[f64]) -> [(usize, f64); LANES] {
        let (values, blocks) = highest(&self.blocks, &state[..self.width - 1]);
        std::array::from_fn(|lane| (blocks[lane] as usize * LANES + lane, values[lane]))
    }

    /// All the values, and then -∞ up to a whole block.
    pub fn evaluate(&self, state: &[f64], values: &mut Vec<f64>) {
        values.resize(self.len.div_ceil(LANES) * LANES, 0.0);
        evaluate(&self.blocks, state, values.as_chunks_mut().0);
    }
}

#[inline(always)]
fn value(block: &[Lanes], state: &[f64]) -> Lanes {
    let mut sums = block[0];
    for (slopes, x) in block[1..].iter().zip(state) {
        sums = std::array::from_fn(|lane| sums[lane] + slopes[lane] * x);
    }
    sums
}

#[multiversion(targets("x86_64+avx2"))]
fn highest(blocks: &[Lanes], state: &[f64]) -> (Lanes, Lanes) {
    let (mut best, mut places, mut place) = ([f64::NEG_INFINITY; LANES], [0.0; LANES], 0.0);
    for block in blocks.chunks_exact(state.len() + 1) {
        let own = value(block, state);
        for lane in 0..LANES {
            places[lane] = if own[lane] > best[lane] { place } else { places[lane] };
            best[lane] = dense::larger(best[lane], own[lane]);
        }
        place += 1.0;
    }
    (best, places)
}

#[multiversion(targets("x86_64+avx2"))]
fn evaluate(blocks: &[Lanes], state: &[f64], values: &mut [Lanes]) {
    for (block, own) in blocks.chunks_exact(state.len() + 1).zip(values) {
        *own = value(block, state);
    }
}
