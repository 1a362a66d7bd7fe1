//! The dual ratio test, with long steps and Harris's tolerance (Koberstein, "The dual simplex
//! method, techniques for a fast and stable implementation", 2005).
//!
//! As the prices move, a variable whose reduced cost changes sign may go to its other bound, or to
//! the next breakpoint of its proximal term. The variable that would take up all the violation that
//! is left enters.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::parameters::STABILITY;
use super::tableau::{DOWN, PIECEWISE, Tableau, UP};
use crate::lp::Program;

/// The step of the prices at which a variable starts to move.
#[derive(Clone, Copy)]
pub(super) struct Breakpoint {
    pub var: usize,
    /// 1 if it moves up, and -1 if down.
    pub way: i32,
    /// Negative for a reduced cost that has the wrong sign already.
    pub step: f64,
    /// The size of its entry in the row, and how far it can move.
    pub pivot: f64,
    range: f64,
    /// The breakpoints that it has passed before this one.
    passed: i32,
}

#[derive(Default)]
pub(super) struct RatioTest {
    /// The breakpoints before the one that was chosen.
    pub passed: Vec<Breakpoint>,
    candidates: Vec<Breakpoint>,
    /// Places among the candidates by step, as bits, which order like positive floats.
    queue: BinaryHeap<Reverse<(u64, u32)>>,
}

impl RatioTest {
    /// `excess` is the leaving variable's value less its bound. If no variable can enter, the error
    /// is the violation that remains with all of them moved.
    pub fn choose(
        &mut self,
        program: &Program,
        tableau: &Tableau,
        excess: f64,
    ) -> Result<Breakpoint, f64> {
        let (least, tolerance) = (tableau.least_pivot(), tableau.dual_tolerance);
        let (mut left, mut longest) = (excess.abs(), f64::INFINITY);
        self.candidates.clear();
        for (var, entry) in tableau.row.entries() {
            let is_up = (entry > 0.0) == (excess > 0.0);
            if (tableau.moves[var] & if is_up { UP } else { DOWN } != 0) & (entry.abs() > least) {
                let found = breakpoint(program, tableau, var, if is_up { 1 } else { -1 }, 0);
                if found.step <= longest {
                    if found.pivot * found.range >= left {
                        longest = longest.min(found.step.max(0.0) + tolerance / found.pivot);
                    }
                    self.candidates.push(found);
                }
            }
        }
        let key =
            |k: usize, found: &Breakpoint| Reverse((found.step.max(0.0).abs().to_bits(), k as u32));
        self.queue.clear();
        let near = self.candidates.iter().enumerate().filter(|(_, found)| found.step <= longest);
        self.queue.extend(near.map(|(k, found)| key(k, found)));
        self.passed.clear();
        let mut chosen = loop {
            let Some(Reverse((_, k))) = self.queue.pop() else {
                match self.passed.pop() {
                    Some(last) if left <= tableau.primal_tolerance => break last,
                    _ => return Err(left),
                }
            };
            let found = self.candidates[k as usize];
            if found.pivot * found.range >= left {
                break found;
            }
            left -= found.pivot * found.range;
            self.passed.push(found);
            if let Some(term) = tableau.term(found.var) {
                let end = if found.way > 0 { term.upper } else { term.lower };
                if term.value(2 * found.way * (found.passed + 1)) != end {
                    let next = breakpoint(program, tableau, found.var, found.way, found.passed + 1);
                    self.queue.push(key(self.candidates.len(), &next));
                    self.candidates.push(next);
                }
            }
        };
        // Among the breakpoints that the tolerance cannot tell apart, the largest pivot.
        longest = chosen.step.max(0.0) + tolerance / chosen.pivot;
        while let Some(Reverse((_, k))) = self.queue.pop() {
            let found = self.candidates[k as usize];
            if found.step > longest {
                break;
            }
            longest = longest.min(found.step.max(0.0) + tolerance / found.pivot);
            if found.pivot > chosen.pivot {
                chosen = found;
            }
        }
        let largest = self.passed.iter().fold(0.0, |most, found| found.pivot.max(most)).min(1.0);
        while STABILITY * chosen.pivot < largest
            && let Some(earlier) = self.passed.pop()
        {
            chosen = earlier;
        }
        Ok(chosen)
    }
}

#[inline(always)]
fn breakpoint(
    program: &Program,
    tableau: &Tableau,
    var: usize,
    way: i32,
    passed: i32,
) -> Breakpoint {
    let (pivot, value) = (tableau.row.values[var].abs(), tableau.values[var]);
    let mut slack = f64::from(way) * tableau.reduced[var];
    let mut range = if way > 0 { program.upper[var] - value } else { value - program.lower[var] };
    if tableau.moves[var] & PIECEWISE != 0
        && let Some(term) = tableau.term(var)
    {
        slack += (term.slope(way * (2 * passed + 1)) - term.slope(0)).abs();
        range = (term.value(way * (2 * passed + 2)) - term.value(way * 2 * passed)).abs();
    }
    Breakpoint { var, way, step: slack / pivot, pivot, range, passed }
}
