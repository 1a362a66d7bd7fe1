//! The cuts on one cost to go, stored for finding the highest at a state.

use multiversion::multiversion;

use crate::linalg::dense;

pub(super) const LANES: usize = 8;
type Lanes = [f64; LANES];

/// `constant + slope·state` is at most the cost to go or, in a feasibility cut, at most 0.
#[derive(Clone)]
pub struct Cut {
    pub constant: f64,
    pub slope: Vec<f64>,
    /// The state at which it was made.
    pub state: Vec<f64>,
    pub is_feasibility: bool,
}

impl Cut {
    /// With this value at this state, less the error of rounding.
    pub(super) fn through(
        value: f64,
        slope: Vec<f64>,
        state: &[f64],
        is_feasibility: bool,
    ) -> Self {
        let size = value.abs() + dense::sum(&slope, state, |a, b| (a * b).abs());
        let constant = value - dense::dot(&slope, state) - 2.0 * f64::EPSILON * size;
        Self { constant, slope, state: state.to_vec(), is_feasibility }
    }

    pub(super) fn at(&self, state: &[f64]) -> f64 {
        self.constant + dense::dot(&self.slope, state)
    }
}

/// Why a feasibility cut holds.
#[derive(Clone, Default)]
pub struct Cause {
    pub node: usize,
    pub outcome: usize,
    /// The columns whose bounds take part, and after all columns the rows, as the family has them.
    pub constraints: Vec<usize>,
    /// The feasibility cuts of the node's own future that do, by their ids.
    pub later: Vec<usize>,
}

/// Affine functions, a few side by side in each block.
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

/// Cuts of one kind, each with a number that no other cut of its future has had.
#[derive(Clone)]
pub(super) struct CutList {
    pub table: Table,
    pub ids: Vec<usize>,
}

impl CutList {
    pub fn push(&mut self, cut: &Cut, id: usize) {
        self.table.push(cut.constant, &cut.slope);
        self.ids.push(id);
    }

    pub fn swap_remove(&mut self, k: usize) {
        self.table.swap_remove(k);
        self.ids.swap_remove(k);
    }

    /// The highest cut's place and value, which is -∞ if there is none.
    pub fn best(&self, state: &[f64]) -> (usize, f64) {
        let lanes = self.table.highest(state).into_iter();
        lanes.fold((0, f64::NEG_INFINITY), |best, own| if own.1 > best.1 { own } else { best })
    }
}

#[derive(Clone)]
pub(super) struct Cuts {
    pub optimality: CutList,
    pub feasibility: CutList,
}

impl Cuts {
    pub fn new(states: usize) -> Self {
        let none = CutList { table: Table::new(states), ids: Vec::new() };
        Self { optimality: none.clone(), feasibility: none }
    }
}
