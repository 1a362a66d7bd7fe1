//! The ratio test, with the long steps and Harris's tolerance that the sparse method has.

use super::parameters::{DUAL, MIN_PIVOT, PRIMAL};
use super::{DOWN, Dense, Scratch, UP};
use crate::linalg::dense::{larger, smaller};
use crate::lp::bordered::Bordered;

/// The variables that could enter.
#[derive(Default)]
pub(super) struct Candidates {
    /// By variable: 1 for a candidate.
    marks: Vec<u8>,
    vars: Vec<u32>,
    /// The step of the prices at which each would, and the longest that the tolerance then allows.
    /// Both are infinite once it has been passed.
    steps: Vec<f64>,
    longest: Vec<f64>,
    passed: Vec<u32>,
}

impl Dense {
    /// The entering variable and the step of the prices. Those that it passes go to their other
    /// bounds. The leaving variable has to move by `distance`.
    #[inline(always)]
    pub(super) fn ratio_test(
        &mut self,
        lp: &Bordered,
        distance: f64,
        scratch: &mut Scratch,
    ) -> Option<(usize, f64)> {
        let (row, sign) = (&scratch.row, 1.0_f64.copysign(distance));
        let Candidates { marks, vars, steps, longest, passed } = &mut scratch.candidates;
        marks.clear();
        marks.resize(row.len().next_multiple_of(64), 0);
        for (mark, (&entry, &moves)) in marks.iter_mut().zip(row.iter().zip(&self.moves)) {
            let entry = sign * entry;
            let way = (u8::from(entry > MIN_PIVOT) * UP) | (u8::from(entry < -MIN_PIVOT) * DOWN);
            *mark = u8::from(way & moves != 0);
        }
        for numbers in [&mut *steps, &mut *longest] {
            numbers.resize(marks.len(), 0.0);
        }
        vars.resize(marks.len(), 0);
        let mut count = 0;
        for (block, marks) in marks.as_chunks::<64>().0.iter().enumerate() {
            let mut bits = as_bits(marks);
            while bits != 0 {
                let var = 64 * block + bits.trailing_zeros() as usize;
                let reciprocal = sign / row[var];
                let step = larger(self.reduced[var] * reciprocal, 0.0);
                (vars[count], steps[count]) = (var as u32, step);
                longest[count] = step + DUAL * reciprocal.abs();
                (count, bits) = (count + 1, bits & (bits - 1));
            }
        }
        let padded = count.next_multiple_of(4);
        let (steps, longest) = (&mut steps[..padded], &mut longest[..padded]);
        steps[count..].fill(f64::INFINITY);
        longest[count..].fill(f64::INFINITY);
        let far_end =
            |var: usize| if sign * row[var] > 0.0 { lp.upper[var] } else { lp.lower[var] };
        let mut left = distance.abs();
        passed.clear();
        let chosen = loop {
            let mut least = [f64::MAX; 4];
            for own in longest.as_chunks::<4>().0 {
                least = std::array::from_fn(|lane| smaller(least[lane], own[lane]));
            }
            let limit = smaller(smaller(least[0], least[2]), smaller(least[1], least[3]));
            // Among the steps that the tolerance cannot tell apart, the largest pivot.
            let (before, mut best, mut pivot) = (passed.len(), None, 0.0);
            for (k, step) in steps.iter_mut().enumerate().filter(|(_, step)| **step <= limit) {
                let var = vars[k] as usize;
                left -= sign * row[var] * (far_end(var) - self.rests[var]);
                if row[var].abs() > pivot {
                    (best, pivot) = (Some((var, sign * *step)), row[var].abs());
                }
                (*step, longest[k]) = (f64::INFINITY, f64::INFINITY);
                passed.push(var as u32);
            }
            scratch.work += 10 + count;
            if left <= PRIMAL || best.is_none() {
                passed.truncate(before);
                break best?;
            }
        };
        for &var in passed.iter() {
            self.rest_at(lp, var as usize, far_end(var as usize));
        }
        Some(chosen)
    }
}

/// Of bytes that are 0 or 1. The product gathers eight of them in its highest byte.
#[inline(always)]
fn as_bits(marks: &[u8; 64]) -> u64 {
    let gathered =
        |own: &[u8; 8]| u64::from_le_bytes(*own).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    marks.as_chunks().0.iter().rev().fold(0, |bits, own| (bits << 8) | gathered(own))
}
