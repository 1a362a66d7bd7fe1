//! The arithmetic of one batch of nodes, each in a lane of `[f64; W]`.
//!
//! A panel is stored by columns, as L·D, with the pivots' reciprocals on its diagonal. An update is
//! a lower triangle, packed by columns.

use std::array::from_fn;

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};
use multiversion::multiversion;

use super::NONE;
use super::fronts::{Front, Fronts, triangle};
use crate::Stop;
use crate::linalg::dense;

/// A single node's front goes to faer's kernels, so many columns at a time, if it has at least
/// these pivots and rows.
const BLOCK: usize = 48;
const WORTH_BLOCKING: (usize, usize) = (8, 32);

/// The places of a batch's numbers, by entry and by position, with the arrays that they point into.
pub(super) struct Inputs<'a, const W: usize> {
    pub sources: &'a [[u32; W]],
    pub values: &'a [f64],
    pub vars: &'a [[u32; W]],
    pub diagonal: &'a [f64],
}

#[derive(Default)]
pub(super) struct Scratch {
    stacks: Vec<f64>,
    multiples: Vec<f64>,
    scaled: Vec<f64>,
    product: Vec<f64>,
}

/// At least `length` numbers, from the start of a cache line.
pub(super) fn aligned(vector: &mut Vec<f64>, length: usize) -> &mut [f64] {
    if vector.len() < length + 8 {
        *vector = vec![0.0; length + 8];
    }
    let skipped = vector.as_ptr().align_offset(64).min(8);
    &mut vector[skipped..][..length]
}

fn in_lanes<const W: usize>(vector: &mut Vec<f64>, length: usize) -> &mut [[f64; W]] {
    aligned(vector, W * length).as_chunks_mut().0
}

#[inline(always)]
fn times<const W: usize>(a: [f64; W], b: [f64; W]) -> [f64; W] {
    from_fn(|lane| a[lane] * b[lane])
}

#[inline(always)]
fn plus<const W: usize>(a: [f64; W], b: [f64; W]) -> [f64; W] {
    from_fn(|lane| a[lane] + b[lane])
}

#[inline(always)]
fn minus<const W: usize>(a: [f64; W], b: [f64; W]) -> [f64; W] {
    from_fn(|lane| a[lane] - b[lane])
}

/// For each of `rows` rows of some columns, gives `take` the row and the sum of its entries times
/// the columns' `multiples`. The columns begin `stride` apart in `from`. Four rows go together,
/// since one addition has to wait for the one before.
#[inline(always)]
fn combine<const W: usize>(
    (from, stride): (&[[f64; W]], usize),
    rows: usize,
    multiples: &[[f64; W]],
    mut take: impl FnMut(usize, [f64; W]),
) {
    for first in (0..rows / 4).map(|tile| 4 * tile) {
        let mut sums = [[0.0; W]; 4];
        for (k, &multiple) in multiples.iter().enumerate() {
            let tile = &from[k * stride + first..k * stride + first + 4];
            sums = from_fn(|i| plus(sums[i], times(tile[i], multiple)));
        }
        (0..4).for_each(|i| take(first + i, sums[i]));
    }
    for row in rows / 4 * 4..rows {
        let terms = multiples.iter().enumerate().map(|(k, &m)| times(from[k * stride + row], m));
        take(row, terms.fold([0.0; W], plus));
    }
}

/// Writes the panels, and adds the roots' updates to `schur`. It ends early after a stop.
#[multiversion(targets("x86_64+avx2"))]
pub(super) fn factor<const W: usize>(
    fronts: &Fronts,
    inputs: Inputs<W>,
    panels: &mut [[f64; W]],
    mut schur: &mut [[f64; W]],
    scratch: &mut Scratch,
    stop: &Stop,
) {
    let Scratch { stacks, multiples, scaled, product } = scratch;
    let (even, odd) = in_lanes::<W>(stacks, 2 * fronts.stack_size).split_at_mut(fronts.stack_size);
    let multiples = in_lanes::<W>(multiples, fronts.largest);
    for (number, front) in fronts.all().iter().enumerate() {
        let (w, r) = (front.pivots as usize, front.height as usize);
        let (panel, later) = panels[front.panel..].split_at_mut(w * (w + r));
        if w + r >= WORTH_BLOCKING.1 && stop.is_raised() {
            return;
        }
        if front.is_leaf {
            open(fronts, number, &inputs, panel);
        }
        eliminate(front, &inputs, panel, (multiples, scaled), stop);
        let (own, other) = if front.parity { (&*odd, &mut *even) } else { (&*even, &mut *odd) };
        let mut parent = if front.parent == NONE {
            let update;
            (update, schur) = schur.split_at_mut(triangle(r));
            Parent { panel: &mut [], update, pivots: 0, size: r }
        } else {
            let above = &fronts.fronts[front.parent as usize];
            let (pivots, height) = (above.pivots as usize, above.height as usize);
            let panel =
                &mut later[above.panel - front.panel - panel.len()..][..pivots * (pivots + height)];
            let update = &mut other[above.update..][..triangle(height)];
            if front.is_first_child {
                open(fronts, front.parent as usize, &inputs, panel);
                update.fill([0.0; W]);
            }
            Parent { panel, update, pivots, size: pivots + height }
        };
        let places = &fronts.places[front.rows..][..r];
        let (f, mut update) = (w + r, if front.is_leaf { &[][..] } else { &own[front.update..] });
        let is_blocked = W == 1 && w >= WORTH_BLOCKING.0 && r >= WORTH_BLOCKING.1;
        for j in 0..r {
            let (target, places) = (parent.column(places[j] as usize), &places[j..]);
            let multiple = |k: usize| times(panel[k * f + w + j], panel[k * f + k]);
            if front.is_leaf && w <= 2 {
                let (a, b) = (&panel[w + j..f], &panel[(w - 1) * f + w + j..]);
                let m = [multiple(0), if w == 2 { multiple(1) } else { [0.0; W] }];
                for ((&place, &a), &b) in places.iter().zip(a).zip(b) {
                    let entry = &mut target[(place - places[0]) as usize];
                    *entry = minus(*entry, plus(times(a, m[0]), times(b, m[1])));
                }
                continue;
            }
            let own = update.split_off(..r - j).unwrap_or_default();
            let mut pass_on = |i: usize, terms: [f64; W]| {
                let entry = &mut target[(places[i] - places[0]) as usize];
                *entry = minus(own.get(i).map_or(*entry, |&own| plus(*entry, own)), terms);
            };
            if is_blocked {
                let start = j - j % BLOCK;
                let block = aligned(product, (r - start) * BLOCK.min(r - start));
                if j == start {
                    if stop.is_raised() {
                        return;
                    }
                    block.fill(0.0);
                    subtract_product((block, r - j), (panel.as_flattened(), f), w + j, scaled);
                }
                let column = &block[(j - start) * (r - start + 1)..][..r - j];
                column.iter().enumerate().for_each(|(i, &terms)| pass_on(i, [-terms; W]));
            } else {
                multiples[..w].iter_mut().enumerate().for_each(|(k, own)| *own = multiple(k));
                combine((&panel[w + j..], f), r - j, &multiples[..w], pass_on);
            }
        }
    }
}

struct Parent<'a, const W: usize> {
    panel: &'a mut [[f64; W]],
    update: &'a mut [[f64; W]],
    pivots: usize,
    size: usize,
}

impl<const W: usize> Parent<'_, W> {
    /// From its diagonal down.
    #[inline(always)]
    fn column(&mut self, k: usize) -> &mut [[f64; W]] {
        match k < self.pivots {
            true => &mut self.panel[k * self.size + k..],
            false => {
                let start = self.update.len() - triangle(self.size - k);
                &mut self.update[start..]
            }
        }
    }
}

/// Fills a front's panel with its entries of the matrix.
#[inline(always)]
fn open<const W: usize>(
    fronts: &Fronts,
    number: usize,
    inputs: &Inputs<W>,
    panel: &mut [[f64; W]],
) {
    let own = fronts.fronts[number].entries..fronts.fronts[number + 1].entries;
    panel.fill([0.0; W]);
    for (&target, source) in fronts.targets[own.clone()].iter().zip(&inputs.sources[own]) {
        panel[target as usize] = from_fn(|lane| inputs.values[source[lane] as usize]);
    }
}

/// Factors a panel. In a quasi-definite matrix the Schur term of a pivot has the sign of its
/// diagonal entry. Cutting off what rounding leaves on the wrong side keeps pivots from zero.
#[inline(always)]
fn eliminate<const W: usize>(
    front: &Front,
    inputs: &Inputs<W>,
    panel: &mut [[f64; W]],
    (multiples, scaled): (&mut [[f64; W]], &mut Vec<f64>),
    stop: &Stop,
) {
    let (w, f, mut start) = (front.pivots as usize, (front.pivots + front.height) as usize, 0);
    for (j, vars) in inputs.vars[front.first as usize..][..w].iter().enumerate() {
        let (done, rest) = panel.split_at_mut(j * f);
        if W == 1 && j == start + BLOCK / 2 {
            if stop.is_raised() {
                return;
            }
            let to = &mut rest.as_flattened_mut()[..f * (w - j).min(BLOCK / 2)];
            subtract_product((&mut to[j..], f), (done.as_flattened(), f), j, scaled);
            start = j;
        }
        if j > start {
            let (own, multiples) = (&mut rest[j..f], &mut multiples[..j - start]);
            (start..)
                .zip(&mut *multiples)
                .for_each(|(k, m)| *m = times(done[k * f + j], done[k * f + k]));
            combine((&done[start * f + j..], f), f - j, multiples, |i, terms| {
                own[i] = minus(own[i], terms)
            });
        }
        let (schur, own): (_, [f64; W]) = (rest[j], from_fn(|k| inputs.diagonal[vars[k] as usize]));
        let pivot: [f64; W] =
            from_fn(|k| own[k] + if schur[k] * own[k] > 0.0 { schur[k] } else { 0.0 });
        rest[j] = from_fn(|lane| 1.0 / pivot[lane]);
    }
}

/// Adds the Schur terms of a panel's finished columns to the columns of `to`, for the front's
/// rows and columns from `first` on. Each matrix comes with its stride.
fn subtract_product(
    (to, stride): (&mut [f64], usize),
    (done, f): (&[f64], usize),
    first: usize,
    scaled: &mut Vec<f64>,
) {
    let (height, width, depth) = (f - first, to.len().div_ceil(stride), done.len() / f);
    let scaled = aligned(scaled, width * depth);
    for (k, (to, from)) in scaled.chunks_mut(width).zip(done.chunks(f)).enumerate() {
        to.iter_mut().zip(&from[first..]).for_each(|(to, entry)| *to = entry * from[k]);
    }
    matmul(
        MatMut::from_column_major_slice_with_stride_mut(to, height, width, stride),
        Accum::Add,
        MatRef::from_column_major_slice_with_stride(&done[first..], height, depth, f),
        MatRef::from_column_major_slice(scaled, width, depth).transpose(),
        -1.0,
        Par::Seq,
    );
}

/// Applies the inverse of L to a vector by position. Its border gathers the terms for the parent.
#[multiversion(targets("x86_64+avx2"))]
pub(super) fn forward<const W: usize>(
    fronts: &Fronts,
    panels: &[[f64; W]],
    x: &mut [[f64; W]],
    scratch: &mut Scratch,
) {
    let multiples = in_lanes::<W>(&mut scratch.multiples, fronts.largest);
    for front in fronts.all() {
        let (first, w, rows) = (front.first as usize, front.pivots as usize, fronts.rows_of(front));
        let (f, panel) = (w + rows.len(), &panels[front.panel..]);
        if w <= 2 {
            let mut m = [times(x[first], panel[0]), [0.0; W]];
            if w == 2 {
                x[first + 1] = minus(x[first + 1], times(panel[1], m[0]));
                m[1] = times(x[first + 1], panel[f + 1]);
            }
            for ((&row, &a), &b) in rows.iter().zip(&panel[w..]).zip(&panel[(w - 1) * f + w..]) {
                x[row as usize] = minus(x[row as usize], plus(times(a, m[0]), times(b, m[1])));
            }
            continue;
        }
        let own = &mut x[first..first + w];
        for (k, multiple) in multiples[..w].iter_mut().enumerate() {
            let (m, below) = (times(own[k], panel[k * f + k]), &panel[k * f + k + 1..]);
            own[k + 1..].iter_mut().zip(below).for_each(|(x, &l)| *x = minus(*x, times(l, m)));
            *multiple = m;
        }
        combine((&panel[w..], f), rows.len(), &multiples[..w], |i, terms| {
            x[rows[i] as usize] = minus(x[rows[i] as usize], terms);
        });
    }
}

/// Completes the solve, once the border holds the solution.
#[multiversion(targets("x86_64+avx2"))]
pub(super) fn backward<const W: usize>(fronts: &Fronts, panels: &[[f64; W]], x: &mut [[f64; W]]) {
    for front in fronts.all().iter().rev() {
        let (first, w, rows) = (front.first as usize, front.pivots as usize, fronts.rows_of(front));
        let (f, panel) = (w + rows.len(), &panels[front.panel..]);
        if w <= 2 {
            let mut sums = [x[first], x[first + w - 1]];
            for ((&row, &a), &b) in rows.iter().zip(&panel[w..]).zip(&panel[(w - 1) * f + w..]) {
                let known = x[row as usize];
                sums = [minus(sums[0], times(a, known)), minus(sums[1], times(b, known))];
            }
            if w == 2 {
                x[first + 1] = times(sums[1], panel[f + 1]);
                sums[0] = minus(sums[0], times(panel[1], x[first + 1]));
            }
            x[first] = times(sums[0], panel[0]);
            continue;
        }
        // Four columns go together. At the end some are taken twice.
        for k in (0..w).step_by(4) {
            let chosen: [usize; 4] = from_fn(|m| (k + m).min(w - 1));
            let columns = chosen.map(|k| &panel[k * f + w..][..rows.len()]);
            let mut sums = chosen.map(|k| x[first + k]);
            for (i, &row) in rows.iter().enumerate() {
                let known = x[row as usize];
                sums = from_fn(|m| minus(sums[m], times(columns[m][i], known)));
            }
            (0..4).for_each(|m| x[first + chosen[m]] = sums[m]);
        }
        let own = &mut x[first..first + w];
        for k in (0..w).rev() {
            let terms =
                own[k + 1..].iter().zip(&panel[k * f + k + 1..]).map(|(&x, &l)| times(x, l));
            let later = match W == 1 {
                true => {
                    [dense::dot(own[k + 1..].as_flattened(), panel[k * f + k + 1..].as_flattened());
                        W]
                }
                false => terms.rev().fold([0.0; W], plus),
            };
            own[k] = times(minus(own[k], later), panel[k * f + k]);
        }
    }
}
