//! The steps of the method. Each is a pass over the blocks, or a use of the factor.

use std::array::from_fn;

use rayon::prelude::*;

use super::block::Block;
use super::layout::{Layout, Span};
use super::newton::{Pair, Target};
use super::parameters::*;
use super::residuals::Residuals;
use super::{Point, Program};
use crate::linalg::dense::{dot, larger, reduce};
use crate::linalg::multifrontal::Factor;
use crate::model::residuals::Ranges;
use crate::{Result, Stop};

/// The memory of a solve, which the next one uses again.
#[derive(Default)]
pub(super) struct Workspace {
    blocks: Vec<Block>,
    factor: Factor,
    /// The columns' values and the rows' prices, as the blocks last published them.
    x: Vec<f64>,
    prices: Vec<f64>,
    /// The entries of the matrix and of the hessian, by columns.
    by_columns: [Vec<f64>; 2],
    /// By place in the KKT matrix: a right-hand side or a solution, and its diagonal.
    vector: Vec<f64>,
    diagonal: Vec<f64>,
    degree: f64,
    /// Of the columns, and of the rows.
    pub regularisation: Pair,
}

impl Workspace {
    /// The columns and the rows' prices that were last measured.
    pub fn point(&self) -> [&[f64]; 2] {
        [&self.x, &self.prices]
    }
}

pub(super) struct Method<'a> {
    pub program: &'a Program<'a>,
    pub layout: &'a Layout,
    pub own: &'a mut Workspace,
    pub stop: &'a Stop,
}

/// Gives each block its span and its part of `parts`, and combines the results in their order.
fn sweep<P: Send, T: Send + Default>(
    (blocks, spans, is_threaded): (&mut [Block], &[Span], bool),
    parts: impl Iterator<Item = P>,
    work: impl Fn(&mut Block, &Span, P) -> T + Sync,
    combine: impl Fn(T, T) -> T,
) -> T {
    let jobs = blocks.iter_mut().zip(spans).zip(parts);
    let work = |((block, span), part)| work(block, span, part);
    if is_threaded && spans.len() > 2 {
        let results: Vec<T> = Vec::from_iter(jobs).into_par_iter().map(work).collect();
        results.into_iter().fold(T::default(), combine)
    } else {
        jobs.map(work).fold(T::default(), combine)
    }
}

/// A vector in parts, one for each span.
fn split<'a>(
    mut vector: &'a mut [f64],
    spans: &'a [Span],
    length: fn(&Span) -> usize,
) -> impl Iterator<Item = &'a mut [f64]> {
    spans.iter().map_while(move |span| vector.split_off_mut(..length(span)))
}

fn both_larger(a: Pair, b: Pair) -> Pair {
    [larger(a[0], b[0]), larger(a[1], b[1])]
}

impl Method<'_> {
    /// A sweep over all the blocks, with their places in the KKT matrix.
    fn all<T: Send + Default>(
        &mut self,
        work: impl Fn(&mut Block, &Span, &mut [f64]) -> T + Sync,
        combine: impl Fn(T, T) -> T,
    ) -> T {
        let Layout { spans, analysis, .. } = self.layout;
        let blocks = (&mut self.own.blocks[..], &spans[..], analysis.is_threaded);
        sweep(blocks, split(&mut self.own.vector, spans, |span| span.places), work, combine)
    }

    fn each(&mut self, work: impl Fn(&mut Block, &Span, &mut [f64]) + Sync) {
        self.all(work, |(), ()| ());
    }

    /// Takes the start's columns and multipliers. False if the fixed columns break a constraint.
    pub fn load(&mut self, start: &Point) -> bool {
        let (program, layout, own) = (self.program, self.layout, &mut *self.own);
        let given = if start.is_empty() { program.center } else { &start.x };
        let clamped =
            |j: usize| given.get(j).unwrap_or(&0.0).max(program.lower[j]).min(program.upper[j]);
        let x: Vec<f64> = (0..program.cost.len()).map(clamped).collect();
        let square = |place: usize| program.cost_weight * program.squares[place];
        own.by_columns.iter_mut().for_each(Vec::clear);
        own.by_columns[0]
            .extend(layout.columns.1.iter().map(|&place| program.entries[place as usize]));
        own.by_columns[1].extend(layout.hessian.1.iter().map(|&place| square(place as usize)));
        let entries = own.factor.entries(&layout.analysis);
        let linear =
            layout.spans.iter().filter(|span| span.cones.is_empty()).map(|span| span.entries).sum();
        entries[..linear].copy_from_slice(&program.entries[..linear]);
        let squares = entries.len() - program.squares.len();
        entries[squares..].iter_mut().enumerate().for_each(|(place, entry)| *entry = square(place));
        own.blocks.resize_with(layout.spans.len(), Block::default);
        own.vector.resize(layout.spans.iter().map(|span| span.places).sum(), 0.0);
        own.diagonal.resize(own.vector.len(), 0.0);
        own.prices.resize(program.matrix.majors(), 0.0);
        let breaks = self
            .all(|block, span, _| !block.load(program, span, &x, &start.multipliers), |a, b| a | b);
        self.own.x = x;
        self.own.degree = self.own.blocks.iter().map(Block::degree).sum::<f64>().max(1.0);
        !breaks
    }

    /// The number of terms in the complementarity.
    pub fn degree(&self) -> f64 {
        self.own.degree
    }

    /// Computes the residuals afresh from the program's numbers.
    pub fn measure(&mut self) -> Residuals {
        let (program, layout, is_threaded) =
            (self.program, self.layout, self.layout.analysis.is_threaded);
        let Workspace { blocks, x, prices, by_columns, .. } = &mut *self.own;
        let (columns, rows) = blocks.split_at_mut(layout.column_spans);
        let (of_columns, of_rows) = layout.spans.split_at(layout.column_spans);
        let publish = |block: &mut Block, _: &Span, x: &mut [f64]| x.copy_from_slice(&block.values);
        sweep(
            (columns, of_columns, is_threaded),
            split(x, of_columns, |span| span.vars.len()),
            publish,
            |(), ()| (),
        );
        let in_rows = sweep(
            (rows, of_rows, is_threaded),
            split(prices, of_rows, |span| span.vars.len()),
            |block, span, prices| block.measure_rows(program, span, x, prices),
            Residuals::with,
        );
        in_rows.with(sweep(
            (columns, of_columns, is_threaded),
            std::iter::repeat(()),
            |block, span, _| {
                block.measure_columns(program, (layout, span), by_columns, [x, prices])
            },
            Residuals::with,
        ))
    }

    /// As [`Block::hidden_gain`], after [`measure`](Self::measure).
    pub fn hidden_gain(&self, ranges: &Ranges) -> [f64; 2] {
        let blocks = self.own.blocks.iter().zip(&self.layout.spans).take(self.layout.column_spans);
        let each = blocks.map(|(block, span)| block.hidden_gain(self.program, span, ranges));
        each.fold([0.0; 2], |a, b| [a[0] + b[0], a[1] + b[1]])
    }

    /// The point that was last measured, with its columns put within their bounds.
    pub fn write(&self, point: &mut Point) {
        let (Program { lower, upper, .. }, Workspace { blocks, x, .. }) =
            (self.program, &*self.own);
        point.x.clear();
        point.x.extend(
            x.iter().zip(lower.iter().zip(*upper)).map(|(x, (&low, &high))| x.max(low).min(high)),
        );
        point.multipliers.clear();
        blocks.iter().for_each(|block| point.multipliers.extend(&block.multipliers));
    }

    pub fn centre(&mut self, mu: f64) {
        self.each(|block, _, _| block.centre(mu, 1.0));
    }

    /// From the end of a full Newton step, which gives the point its proper size.
    pub fn start_cold(&mut self) -> Result<()> {
        self.centre(1.0);
        self.measure();
        self.predict()?;
        let advance = |block: &mut Block, _: &Span, _: &mut [f64]| {
            // A curved cone's slacks must stay where its surface is defined.
            block.direction.ds[block.sides.len()..block.scalars].fill(0.0);
            block.advance([1.0; 2]);
            block.deficits()
        };
        let deficits = self.all(advance, both_larger);
        self.measure();
        // Values and costs may lie at different distances from the scale factors' guess.
        let [primal, dual] = deficits.map(|deficit| deficit.clamp(1.0, FARTHEST_START));
        self.each(|block, _, _| block.centre(primal * dual, dual / primal));
        Ok(())
    }

    /// The more the program differs from the one that `start` solved, the deeper inside it begins.
    pub fn start_warm(&mut self, start: &Point) {
        self.centre(1e-14);
        let (found, program) = (self.measure(), self.program);
        let moved = reduce(&self.own.x, &start.x, |x, start| (x - start).abs(), larger);
        let pushed = |block: &mut Block, span: &Span, _: &mut [f64]| match program
            .weight
            .get(span.vars.clone())
        {
            Some(weight) => {
                reduce(&block.residuals, weight, |g, w| g.abs() / w.max(1.0).sqrt(), larger)
            }
            None => 0.0,
        };
        let change = self.all(pushed, larger).max(moved).max(found.primal);
        let mu = WARM_START.0 * change.powf(WARM_START.1);
        self.centre(mu.min(1.0).max(program.allowed_gap(&found) / self.degree()));
    }

    /// Factors Newton's equations, and takes the direction that aims straight at the solution.
    /// Returns its blockage and its [`products`](Block::products).
    fn predict(&mut self) -> Result<(Pair, [f64; 3])> {
        let (program, Layout { spans, analysis, .. }) = (self.program, self.layout);
        let Workspace { blocks, factor, vector, diagonal, regularisation, .. } = &mut *self.own;
        let vectors =
            split(diagonal, spans, |span| span.places)
                .zip(split(vector, spans, |span| span.places));
        let parts = vectors.zip(split(factor.entries(analysis), spans, |span| span.entries));
        let prepare = |block: &mut Block, span: &Span, ((diagonal, rhs), entries)| {
            block.linearise(program, span, *regularisation, diagonal);
            if !span.cones.is_empty() {
                block.combine_rows(program, span, entries);
            }
            block.aim(Target::Predictor, rhs);
        };
        sweep((blocks, spans, analysis.is_threaded), parts, prepare, |(), ()| ());
        factor.compute(analysis, diagonal, self.stop)?;
        let adopt = |block: &mut Block| {
            std::mem::swap(&mut block.direction, &mut block.correction);
            (block.blockage(), block.products())
        };
        Ok(self.solve(Target::Predictor, adopt, |a, b| {
            (both_larger(a.0, b.0), from_fn(|k| a.1[k] + b.1[k]))
        }))
    }

    /// Finds the correction for the present right-hand side, and `then` looks at each block's part.
    fn solve<T: Send + Default>(
        &mut self,
        target: Target,
        then: impl Fn(&mut Block) -> T + Sync,
        combine: impl Fn(T, T) -> T,
    ) -> T {
        let (Layout { spans, analysis, .. }, own) = (self.layout, &mut *self.own);
        let solution = own.factor.solve(analysis, &own.vector);
        let recover = |block: &mut Block, span: &Span, part: &mut [f64]| {
            solution.read(span.first_place, part);
            block.recover(target, part);
            then(block)
        };
        let parts = split(&mut own.vector, spans, |span| span.places);
        sweep((&mut own.blocks, spans, analysis.is_threaded), parts, recover, combine)
    }

    /// The primal and the dual step differ, unless proximal terms tie their residuals together.
    fn lengths(&self, blockage: Pair, share: f64) -> Pair {
        let is_apart = self.program.weight.is_empty();
        let blockage = if is_apart { blockage } else { [larger(blockage[0], blockage[1]); 2] };
        blockage.map(|blockage| (share / blockage).min(1.0))
    }

    /// Finds a correction, and the weights with which it lengthens the step most (Colombo and
    /// Gondzio, 2008). To save a pass, the blocks add it when they are next visited.
    fn correct(&mut self, target: Target, earlier: Correction) -> Correction {
        self.each(|block, _, rhs| {
            block.correct(earlier.weights);
            block.aim(target, rhs);
        });
        if self.layout.has_cones() {
            let add = |block: &mut Block| {
                block.correct([1.0; 2]);
                (block.blockage(), block.products()[2])
            };
            let (blockage, sum) =
                self.solve(target, add, |a, b| (both_larger(a.0, b.0), a.1 + b.1));
            return Correction { weights: [0.0; 2], blockage, is_sound: sum.is_finite() };
        }
        let found = self.solve(
            target,
            |block| block.blockages(),
            |a, b| from_fn(|side| from_fn(|k| larger(a[side][k], b[side][k]))),
        );
        let least = if let Target::Corrector { .. } = target { LEAST_WEIGHT } else { 0.0 };
        let allowed = (0..WEIGHTS.len()).filter(|&k| WEIGHTS[k] >= least);
        let best = [0, 1].map(|side| {
            let length = |k: &usize| self.lengths([found[0][*k], found[1][*k]], 1.0)[side];
            allowed.clone().min_by(|a, b| length(b).total_cmp(&length(a))).unwrap_or(0)
        });
        Correction {
            weights: best.map(|k| WEIGHTS[k]),
            blockage: from_fn(|side| found[side][best[side]]),
            is_sound: true,
        }
    }

    /// One iteration from a point that was just measured. Returns the shorter of its lengths, or
    /// None if no factor can be had. The complementarity does not aim below `floor`, where it would
    /// only spoil the factor.
    pub fn step(&mut self, found: &Residuals, floor: f64) -> Result<Option<f64>> {
        loop {
            if let Some(length) = self.try_step(found, floor)? {
                return Ok(Some(length));
            }
            self.own.regularisation = self.own.regularisation.map(|own| STIFFENING.0 * own);
            if self.own.regularisation[0] > STIFFENING.1 {
                return Ok(None);
            }
        }
    }

    fn try_step(&mut self, found: &Residuals, floor: f64) -> Result<Option<f64>> {
        let (now, shorter) = (found.complementarity, |pair: Pair| pair[0].min(pair[1]));
        let (blockage, products) = self.predict()?;
        let [primal, dual] = self.lengths(blockage, 1.0);
        let after = now + dot(&products, &[primal, dual, primal * dual]);
        if !after.is_finite() {
            return Ok(None);
        }
        let centring = (after / now.max(f64::MIN_POSITIVE)).clamp(0.0, 1.0).powi(3);
        let mu = (centring * now).max(floor.min(now)) / self.degree();
        // After a short predictor its second-order terms say little. Without cones the weight
        // sees to that.
        let length = primal.min(dual);
        let share = if length < JAMMED && self.layout.has_cones() { length } else { 1.0 };
        let mut latest = self.correct(Target::Corrector { mu, share }, Correction::default());
        for _ in 0..self.layout.correctors {
            self.stop.check()?;
            let before = self.lengths(latest.blockage, 1.0);
            if shorter(before) >= LONG_STEP {
                break;
            }
            let lengths = before.map(|length| (ASPIRATION.0 * length + ASPIRATION.1).min(1.0));
            latest = self.correct(Target::Centrality { mu, lengths }, latest);
            let now = self.lengths(latest.blockage, 1.0);
            if now[0] + now[1] < WORTHWHILE * (before[0] + before[1]) {
                break;
            }
        }
        if !latest.is_sound {
            return Ok(None);
        }
        let lengths =
            self.lengths(latest.blockage, STEP_SHARE.0 + (STEP_SHARE.1 - STEP_SHARE.0) * length);
        self.each(|block, _, _| {
            block.correct(latest.weights);
            block.advance(lengths);
        });
        Ok(Some(shorter(lengths)))
    }
}

/// The weights of a correction that is yet to be added, and the direction's blockage with it.
#[derive(Clone, Copy, Default)]
struct Correction {
    weights: Pair,
    blockage: Pair,
    is_sound: bool,
}
