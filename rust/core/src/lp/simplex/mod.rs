//! The simplex method for linear programs that come in long series of similar ones.
//!
//! Each call starts from a given basis: by the primal method if that is still feasible, and else
//! by the dual method. Only `Solved` is checked; the other outcomes are indications.

mod dual;
mod parameters;
mod piecewise;
mod primal;
mod ratio;
mod tableau;
mod vertex;

pub use vertex::{Vertex, farkas};

use self::dual::Dual;
use self::parameters::*;
use self::primal::Primal;
use self::tableau::{NONE, Tableau};
use self::vertex::Quality;
use super::program::{Basis, Outcome, Program};
use crate::{Result, Stop};

#[derive(Default)]
pub struct Simplex {
    /// The answer of the latest call that was solved.
    pub vertex: Vertex,
    /// Whether that answer is feasible only to the tolerance, and no pivot could mend it.
    pub has_conflict: bool,
    pub pivots: usize,
    tableau: Tableau,
    dual: Dual,
    primal: Primal,
}

/// What a call may still spend.
struct Pivots<'a> {
    left: usize,
    most_work: f64,
    stop: &'a Stop,
}

impl Pivots<'_> {
    fn take(&mut self, tableau: &Tableau) -> Result<bool> {
        self.stop.check()?;
        self.left = self.left.saturating_sub(1);
        Ok(self.left > 0 && tableau.spent() < self.most_work)
    }
}

impl Simplex {
    pub fn solve(&mut self, program: &Program, start: &Basis, stop: &Stop) -> Result<Outcome> {
        let most_work = self.tableau.spent() + program.most_work;
        self.tableau.load(program, start);
        self.finish(program, most_work, stop)
    }

    /// Goes on with the factors of the latest call, whose matrix the program must have. Any
    /// further rows after those start as basic.
    pub fn solve_again(&mut self, program: &Program, stop: &Stop) -> Result<Outcome> {
        let most_work = self.tableau.spent() + program.most_work;
        if program.lower.len() > self.tableau.values.len() {
            self.tableau.add_rows(program);
        }
        self.tableau.move_bounds(program);
        self.finish(program, most_work, stop)
    }

    /// After `Infeasible`, or with `has_conflict`: by how much the bounds conflict, if that can be
    /// confirmed from the program's numbers. `ray` gets each variable's multiplier, positive for a
    /// lower bound.
    pub fn farkas(&self, program: &Program, ray: &mut Vec<f64>) -> Option<f64> {
        let Tableau { inverse_row, lu, .. } = &self.tableau;
        let rows: Vec<_> = inverse_row.entries().map(|(slot, y)| (lu.row(slot), y)).collect();
        let signed = |sign: f64| rows.iter().map(move |&(row, y)| (row, sign * y));
        [1.0, -1.0].into_iter().find_map(|sign| farkas(program, signed(sign), ray))
    }

    fn finish(&mut self, program: &Program, most_work: f64, stop: &Stop) -> Result<Outcome> {
        let most = MAX_PIVOTS.0 + MAX_PIVOTS.1 * program.lower.len();
        let mut pivots = Pivots { left: most, most_work, stop };
        let outcome = self.iterate(program, &mut pivots);
        self.pivots = most - pivots.left;
        outcome
    }

    /// The pivots of the latest call that only refined a proximal term.
    pub fn segment_pivots(&self) -> usize {
        self.tableau.segment_pivots
    }

    /// The basis in which the latest call ended.
    pub fn store(&self, program: &Program, basis: &mut Basis) {
        self.tableau.store(program, basis);
    }

    /// Whether the latest call ended in this basis, with factors whose updates have not yet cost as
    /// much as new ones would.
    pub fn can_resume(&self, basis: &Basis) -> bool {
        let Tableau { lu, .. } = &self.tableau;
        lu.overhead <= lu.factor_work() && self.tableau.is_at(basis)
    }

    /// Roughly, of its memory.
    pub fn bytes(&self) -> usize {
        let Tableau { values, entries, basics, lu, .. } = &self.tableau;
        80 * (values.capacity() + basics.capacity()) + 8 * entries.capacity() + lu.bytes()
    }

    /// In about as many arithmetic operations, since it was last taken.
    pub fn take_work(&mut self) -> f64 {
        let work = self.tableau.spent();
        (self.tableau.work, self.tableau.lu.work) = (0, 0);
        work
    }

    fn iterate(&mut self, program: &Program, pivots: &mut Pivots) -> Result<Outcome> {
        let Self { tableau, dual, primal, vertex, has_conflict, .. } = self;
        // While `is_loose`, the vertex is an answer, and the pivots only look for a better one.
        let (mut perturbation, mut is_loose) = (PERTURBATION, false);
        let unless_loose = |other, is_loose| Ok(if is_loose { Outcome::Solved } else { other });
        (tableau.is_strict, *has_conflict) = (false, false);
        for round in 0..MAX_ROUNDS {
            tableau.remove_shifts(program);
            tableau.compute_reduced_costs(program);
            place_breakpoints(program, tableau, round == 0);
            tableau.compute_values(program);
            let before = pivots.left;
            if tableau.infeasible.best(&mut 0, 1, |_| 0.0).is_some() {
                match dual.run(program, tableau, pivots, perturbation)? {
                    Outcome::Solved => {}
                    other => {
                        *has_conflict = is_loose && other == Outcome::Infeasible;
                        return unless_loose(other, is_loose);
                    }
                }
                if tableau.is_shifted {
                    tableau.remove_shifts(program);
                    tableau.compute_reduced_costs(program);
                }
            }
            match primal.run(program, tableau, pivots, perturbation)? {
                Outcome::Solved => {}
                other => return unless_loose(other, is_loose),
            }
            tableau.work += 3 * program.entries.len() + 12 * program.lower.len();
            if !has_strayed(tableau) {
                let quality = vertex.read(program, tableau);
                is_loose = quality == Quality::Loose;
                if quality == Quality::Optimal || is_loose && tableau.is_strict {
                    return Ok(Outcome::Solved);
                }
            }
            if is_loose {
                tableau.is_strict = true;
            } else if pivots.left == before && round > 0 {
                break;
            }
            for var in 0..tableau.values.len() {
                if tableau.slots[var] == NONE {
                    tableau.rest_within(program, var, tableau.values[var]);
                }
            }
            tableau.factorise(program);
            perturbation *= 0.3;
        }
        unless_loose(Outcome::Failed, is_loose)
    }
}

/// Puts each column that is at a breakpoint at the one that holds the slope which the prices ask
/// for.
fn place_breakpoints(program: &Program, tableau: &mut Tableau, all: bool) {
    for index in 0..tableau.terms.len() {
        let var = tableau.terms[index].prox.column;
        if tableau.slots[var] == NONE && (all || is_off_its_breakpoint(tableau, index)) {
            let term = &mut tableau.terms[index];
            let before = term.slope(0);
            term.anchor(before - tableau.reduced[var]);
            let (rise, value) = (term.slope(0) - before, term.breakpoint());
            tableau.cost[var] += rise;
            tableau.reduced[var] += rise;
            tableau.rest(program, var, value);
        }
    }
}

fn has_strayed(tableau: &Tableau) -> bool {
    (0..tableau.terms.len()).any(|index| is_off_its_breakpoint(tableau, index))
}

/// By more than a segment, since a removed shift changes every price a little.
fn is_off_its_breakpoint(tableau: &Tableau, index: usize) -> bool {
    let term = &tableau.terms[index];
    let var = term.prox.column;
    let (wanted, value) = (term.slope(0) - tableau.reduced[var], tableau.values[var]);
    let margin = 10.0 * tableau.dual_tolerance;
    tableau.slots[var] == NONE
        && (value < term.upper && wanted > term.slope(2) + margin
            || value > term.lower && wanted < term.slope(-2) - margin)
}
