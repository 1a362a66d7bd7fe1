//! A node's program with its integers.
//!
//! Branch and bound sees only the cuts and tangents that are rows. The program is then solved with
//! its integers fixed, which takes in any that are missing, and the search is repeated with those
//! (Duran and Grossmann, 1986).

use super::leeway::leeway;
use super::{Answer, Context, Node, Workspace};
use crate::branching::{self, Limits, is_nearly_whole};
use crate::linalg::{Pattern, dense};
use crate::lp::{Basis, Bordered, OwnedProgram, Program, largest_bound_of};
use crate::sddp::cuts::Cuts;
use crate::sddp::graph::Range;
use crate::sddp::parameters::*;
use crate::sddp::stage::Stage;
use crate::{Error, Result};

/// The linear program that is searched. Its rows only grow.
struct Master {
    rows: Pattern,
    numbers: [Vec<f64>; 4],
    /// The ids of its cuts.
    cuts: Vec<usize>,
}

impl Master {
    fn push(&mut self, terms: impl Iterator<Item = (usize, f64)> + Clone, side: f64) {
        let ([entries, _, lower, upper], terms) =
            (&mut self.numbers, terms.filter(|own| own.1 != 0.0));
        self.rows.push_major(terms.clone().map(|own| own.0));
        entries.extend(terms.map(|own| own.1));
        lower.push(side);
        upper.push(f64::INFINITY);
    }

    /// The node's new cuts, and its tangents.
    fn extend(&mut self, stage: &Stage, node: &Node) {
        let Bordered { shape, entries, lower, cost, .. } = &node.lp;
        for (var, held) in (node.lp.first_dense()..).zip(&node.held) {
            if !self.cuts.contains(&held.id) {
                self.push(node.lp.dense_row(var).iter().copied().enumerate(), lower[var]);
                self.cuts.push(held.id);
            }
        }
        let first = stage.curves.first().map_or(0, |curve| curve.first_row);
        for row in
            (first..).take(node.tangents.len()).filter(|row| lower[cost.len() + row].is_finite())
        {
            let terms = shape.rows.span(row).map(|place| (shape.rows.index(place), entries[place]));
            self.push(terms, lower[cost.len() + row]);
        }
    }
}

impl Node {
    /// The bound with whole numbers, or None if there is no answer.
    pub fn solve_whole(
        &mut self,
        stage: &Stage,
        cuts: Option<&Cuts>,
        cx: Context,
        space: &mut Workspace,
    ) -> Result<Option<f64>> {
        match self.solve(stage, cuts, cx, space)? {
            Answer::Solved(bound) => self.branch(stage, cuts, bound, cx, space),
            Answer::Infeasible(..) => Ok(None),
        }
    }

    /// After [`solve`](Self::solve) has given the `relaxed` bound: the bound with whole numbers,
    /// or None if they leave no answer. The best answer stays in the node.
    pub fn branch(
        &mut self,
        stage: &Stage,
        cuts: Option<&Cuts>,
        relaxed: f64,
        cx: Context,
        space: &mut Workspace,
    ) -> Result<Option<f64>> {
        let is_whole = |j: &&usize| {
            self.lp.lower[**j] < self.lp.upper[**j] || stage.is_whole(**j, self.lp.lower[**j])
        };
        let passed = stage.passed_whole.iter().filter(is_whole);
        let integer = &stage.integer.iter().chain(passed).copied().collect::<Vec<_>>()[..];
        if !self.leaks(integer, space) {
            if integer.iter().any(|&j| self.values(space)[j].fract() != 0.0) {
                space.point = self.values(space)[..self.columns].to_vec();
                integer.iter().for_each(|&j| space.point[j] = space.point[j].round());
            }
            return Ok(Some(relaxed));
        }
        let (mut x, mut bound) = (self.values(space)[..self.columns].to_vec(), relaxed);
        let gap = space.looseness.integer_gap() * (self.objective(space).abs() + CURVE_FLOOR);
        let OwnedProgram { rows, entries, cost, lower, upper, .. } = self.lp.whole()?;
        let ids = self.held.iter().map(|held| held.id).collect();
        let mut master = Master { rows, numbers: [entries, cost, lower, upper], cuts: ids };
        if relaxed == f64::NEG_INFINITY && !self.is_open {
            for (j, value) in x.iter().enumerate() {
                master.numbers[2][j] = master.numbers[2][j].max(value - self.box_size);
                master.numbers[3][j] = master.numbers[3][j].min(value + self.box_size);
            }
        }
        let (mut tried, mut best) = (Vec::new(), None::<(f64, Vec<f64>)>);
        let (mut has_point, mut has_leeway) = (is_nearly_whole(integer, &x), false);
        loop {
            if has_point {
                let whole: Vec<_> = integer.iter().map(|&j| x[j].round()).collect();
                if let Some(value) = self.solve_fixed(stage, cuts, (integer, &whole), cx, space)?
                    && best.as_ref().is_none_or(|own| value < own.0)
                {
                    best = Some((value, whole.clone()));
                }
                tried.push(whole);
                if best
                    .as_ref()
                    .is_some_and(|own| own.0 - bound <= 2.0 * gap || relaxed.is_infinite())
                {
                    break;
                }
                master.extend(stage, self);
            }
            let found = self.search(&master, integer, gap, cx, space)?;
            let is_new = |x: &Vec<f64>| {
                tried.iter().all(|own| own.iter().zip(integer).any(|(a, &j)| *a != x[j].round()))
            };
            if found.bound.is_finite() && relaxed.is_finite() {
                bound = bound.max(found.bound + self.constant);
            }
            match found.points.into_iter().next() {
                Some(point) if is_new(&point) => (x, has_point) = (point, true),
                old if found.bound < f64::INFINITY
                    && best.is_none()
                    && !(has_leeway && old.is_some()) =>
                {
                    return Err(Error::Solve("the search for whole numbers failed".into()));
                }
                None if !has_leeway && best.is_none() => {
                    for j in stage.incoming().filter(|j| !integer.contains(j)) {
                        let [_, _, lower, upper] = &mut master.numbers;
                        lower[j] -= leeway(LEEWAYS[1], lower[j]);
                        upper[j] += leeway(LEEWAYS[1], upper[j]);
                    }
                    (has_point, has_leeway) = (false, true);
                }
                _ => break,
            }
        }
        let Some((value, whole)) = best else { return Ok(None) };
        if tried.last() != Some(&whole)
            && self.solve_fixed(stage, cuts, (integer, &whole), cx, space)?.is_none()
        {
            return Err(Error::Solve(
                "an answer with whole numbers could not be found again".into(),
            ));
        }
        Ok(Some(bound.min(value)))
    }

    fn search(
        &self,
        master: &Master,
        integer: &[usize],
        gap: f64,
        cx: Context,
        space: &mut Workspace,
    ) -> Result<branching::Found> {
        let (owned, n) =
            (OwnedProgram::new(master.rows.clone(), master.numbers.clone())?, self.columns);
        let largest_bound = largest_bound_of(owned.lower[..n].iter().chain(&owned.upper[..n]));
        let program = &Program { largest_bound, ..owned.unit_view(FEASIBILITY, ACCURACY) };
        let mut limits = Limits { nodes: space.looseness.nodes(), ..Limits::within(gap) };
        loop {
            let start = (&Basis::default(), None);
            let found = branching::solve(program, integer, start, limits, cx.mip, cx.stop)?;
            space.scratch.work += 5000 + found.work as usize / 2;
            if !found.points.is_empty()
                || found.bound == f64::INFINITY
                || limits.nodes.is_infinite()
            {
                return Ok(found);
            }
            limits.nodes = f64::INFINITY;
        }
    }

    /// The objective, unless it is infeasible.
    fn solve_fixed(
        &mut self,
        stage: &Stage,
        cuts: Option<&Cuts>,
        (integer, whole): (&[usize], &[f64]),
        cx: Context,
        space: &mut Workspace,
    ) -> Result<Option<f64>> {
        let ranges = integer.iter().zip(whole).map(|(&j, &x)| (j, x, x));
        self.within(ranges, space, |own, space| {
            let mut is_solved = matches!(own.solve(stage, cuts, cx, space)?, Answer::Solved(_));
            if is_solved && own.leaks(integer, space) {
                is_solved = own.solve_without(stage, cuts, integer, cx, space)?;
            }
            Ok(is_solved.then(|| own.objective(space)))
        })
    }

    /// Whether rounding these columns would move them, or a row.
    fn leaks(&self, integer: &[usize], space: &Workspace) -> bool {
        integer.iter().any(|&j| {
            let (x, entries) =
                (self.values(space)[j], &self.lp.by_column[self.lp.shape.columns.span(j)]);
            x != x.round()
                && (x - x.round()).abs() * entries.iter().fold(1.0, |most, a| a.abs().max(most))
                    > LEAK
        })
    }

    /// A fixed column may stray by the tolerance, which a big-M makes much of. So these columns'
    /// terms go to the rows' sides for one solve.
    fn solve_without(
        &mut self,
        stage: &Stage,
        cuts: Option<&Cuts>,
        fixed: &[usize],
        cx: Context,
        space: &mut Workspace,
    ) -> Result<bool> {
        let (mut own, shape) = (Node::new(stage), self.lp.shape.clone());
        own.copy_from(self);
        for (place, (row, column)) in shape.rows.entries().enumerate() {
            if fixed.contains(&column) {
                let (var, term) =
                    (self.lp.cost.len() + row, self.lp.entries[place] * self.lp.lower[column]);
                own.lp.set_entry(place, 0.0);
                (own.lp.lower[var], own.lp.upper[var]) =
                    (own.lp.lower[var] - term, own.lp.upper[var] - term);
            }
        }
        (own.dense, own.sparse) = (None, None);
        let is_solved = matches!(own.solve(stage, cuts, cx, space)?, Answer::Solved(_));
        self.charge = own.charge;
        Ok(is_solved)
    }

    /// The column with those of its values that are so near to this one, if there are any.
    pub fn part_of(&self, column: usize, x: f64, margin: f64) -> Option<(usize, f64, f64)> {
        let (lower, upper) =
            (self.lp.lower[column].max(x - margin), self.lp.upper[column].min(x + margin));
        (lower <= upper).then_some((column, lower, upper))
    }

    /// With other bounds on some columns. The answer outlasts them.
    pub fn within<T>(
        &mut self,
        ranges: impl Iterator<Item = (usize, f64, f64)>,
        space: &mut Workspace,
        solve: impl FnOnce(&mut Self, &mut Workspace) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let mut before = Vec::new();
        for (column, lower, upper) in ranges {
            before.push((column, self.lp.lower[column], self.lp.upper[column]));
            self.set_bounds(column, lower, upper);
        }
        let found = solve(self, space);
        if matches!(found, Ok(Some(_))) {
            space.point = (0..self.lp.cost.len()).map(|column| self.value(space, column)).collect();
        }
        before.into_iter().for_each(|(column, lower, upper)| self.set_bounds(column, lower, upper));
        found
    }

    /// Lets the incoming state take any value in this range.
    pub fn release(&mut self, stage: &Stage, range: &Range) {
        for (k, column) in stage.incoming().enumerate() {
            let lower = dense::larger(range.sides[0][k], self.domain[0][k]);
            self.set_bounds(column, lower, range.sides[1][k].min(self.domain[1][k]).max(lower));
        }
    }

    pub fn drop_costs(&mut self) {
        self.constant = 0.0;
        self.lp.cost.fill(0.0);
        self.dense.iter_mut().for_each(|dense| dense.costs_changed());
    }
}
