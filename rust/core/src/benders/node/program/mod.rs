//! One stage's linear program, as a function of the state that it receives.
//!
//! The state only moves bounds. A *constraint* is `lower <= pivot·var + coupling·state <= upper`,
//! where the variable is a column or a row's value. Each variable has one of its own. A row with at
//! most one column becomes a further constraint on that column, so the simplex method never sees
//! it.

mod residuals;
mod unfolded;

pub use self::unfolded::Unfolded;
use crate::Result;
use crate::benders::parameters::FEASIBILITY;
use crate::error::require;
use crate::linalg::Pattern;
use crate::lp::{Columns, Program, floor_of, largest_bound_of};
use crate::model::Family;

const NONE: usize = usize::MAX;

pub struct StageProgram {
    pub incoming: usize,
    /// The columns that are the next stage's state.
    pub outgoing: Vec<usize>,
    /// In increasing order.
    pub integer: Vec<usize>,
    /// By rows.
    pub matrix: Pattern,
    by_columns: Columns,
    /// By constraints.
    coupling: Pattern,
    /// The column of each constraint after the variables' own, or `NONE`.
    constrained: Vec<usize>,
    /// The family's row behind each constraint after the columns' own.
    rows: Vec<usize>,
    /// The constraints that depend on the state or the member.
    moving: Vec<usize>,
    /// Costs, entries, coupling, pivots, and the constraints' lower and upper sides, end to end.
    base: Vec<f64>,
    positions: Vec<usize>,
    /// Members × positions.
    values: Vec<f64>,
    /// By side of a constraint, its place among the positions.
    place_of_side: Vec<usize>,
    pub matrix_varies: bool,
    coupling_varies: bool,
    /// Whether members differ only in finite bounds, so that one's duals hold for all.
    pub shares_duals: bool,
    /// The sizes below which errors in the values, and in the costs, are not relative.
    pub floors: (f64, f64),
    /// How far a variable that has no bound is taken to range.
    pub largest_bound: f64,
    /// The largest cost in any stage, or an ordinary one, since CVaR moves the costs into rows.
    pub largest_cost: f64,
}

/// One member's numbers at one state. It is reused from call to call.
#[derive(Default)]
pub struct Instance {
    numbers: Vec<f64>,
    state: Vec<f64>,
    /// By constraint, `coupling·state`.
    shifts: Vec<f64>,
    /// By variable.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// By variable, the constraints that set those.
    sources: Vec<[u32; 2]>,
    /// Some constraints, each with its multiplier: positive for its lower side.
    pub multipliers: Vec<(usize, f64)>,
    /// The largest share of their terms by which two constraints conflict, within the tolerance.
    forgiven: f64,
    /// How far the state would have to move to end those conflicts.
    moved_by: f64,
}

impl StageProgram {
    pub fn new(family: Family, incoming: usize, integer: Vec<usize>) -> Result<Self> {
        family.check()?;
        let (at, width) = (family.offsets(), family.matrix.majors());
        require!(
            incoming <= width
                && family.listed.iter().all(|&j| j >= incoming)
                && integer.iter().all(|&j| incoming + j < width),
            "a stage's state does not fit its columns"
        );
        let (by_rows, places) = family.matrix.transposed();
        let split = |row: usize| {
            let span = by_rows.span(row);
            let middle =
                span.start + by_rows.major(row).partition_point(|&j| (j as usize) < incoming);
            (span.start..middle, middle..span.end)
        };
        let (kept, single): (Vec<usize>, Vec<usize>) =
            (0..by_rows.majors()).partition(|&row| split(row).1.len() > 1);
        let (own, rows) = (incoming..width, || kept.iter().chain(&single).copied());
        let column = |place: usize| by_rows.index(place) - incoming;
        let matrix = Pattern::from_majors(kept.iter().map(|&r| split(r).1.map(column)), own.len())?;
        let coupled = own.clone().map(|_| 0..0).chain(rows().map(|row| split(row).0));
        let coupling =
            Pattern::from_majors(coupled.map(|s| s.map(|k| by_rows.index(k))), incoming)?;
        let entry = |place: usize| at.matrix + places[place] as usize;
        let origins: Vec<usize> = (own.clone())
            .chain(kept.iter().flat_map(|&row| split(row).1).map(entry))
            .chain(rows().flat_map(|row| split(row).0).map(entry))
            .chain(single.iter().map(|&row| split(row).1.next().map_or(NONE, entry)))
            .chain(own.clone().map(|j| at.lower + j).chain(rows().map(|row| at.row_lower + row)))
            .chain(own.clone().map(|j| at.upper + j).chain(rows().map(|row| at.row_upper + row)))
            .collect();
        let mut target = vec![NONE; family.base.len()];
        (0..origins.len()).filter(|&k| origins[k] != NONE).for_each(|k| target[origins[k]] = k);
        let positions: Vec<usize> = family.positions.iter().map(|&p| target[p]).collect();
        require!(!positions.contains(&NONE), "a stage has a random number that it does not use");
        let base: Vec<f64> = origins.iter().map(|&k| *family.base.get(k).unwrap_or(&0.0)).collect();

        let (constraints, entries) = (coupling.majors(), own.len()..own.len() + matrix.count());
        let sides = base.len() - 2 * constraints;
        let mut place_of_side = vec![NONE; 2 * constraints];
        for (place, &position) in positions.iter().enumerate().filter(|(_, p)| **p >= sides) {
            place_of_side[position - sides] = place;
        }
        let is_moving = |&k: &usize| {
            !coupling.major(k).is_empty()
                || place_of_side[k].min(place_of_side[constraints + k]) != NONE
        };
        let any_in = |span: std::ops::Range<usize>| positions.iter().any(|p| span.contains(p));
        let varying = family.values.iter().zip(positions.iter().cycle());
        let varying_sides = varying.filter(|(_, position)| **position >= sides).map(|(v, _)| v);
        Ok(Self {
            incoming,
            integer,
            outgoing: family.listed.iter().map(|j| j - incoming).collect(),
            by_columns: Columns::of(&matrix),
            constrained: single
                .iter()
                .map(|&row| split(row).1.next().map_or(NONE, column))
                .collect(),
            rows: rows().collect(),
            moving: (0..constraints).filter(is_moving).collect(),
            matrix_varies: any_in(entries.clone()),
            coupling_varies: any_in(entries.end..entries.end + coupling.count()),
            shares_duals: !any_in(0..sides) && family.values.iter().all(|v| v.is_finite()),
            floors: (floor_of(&base[sides..]), floor_of(&base[..own.len()])),
            largest_bound: largest_bound_of(base[sides..].iter().chain(varying_sides)),
            largest_cost: base[..own.len()].iter().fold(0.0, |a, b| b.abs().max(a)),
            values: family.values,
            matrix,
            coupling,
            base,
            positions,
            place_of_side,
        })
    }

    pub fn columns(&self) -> usize {
        self.matrix.width()
    }

    pub fn vars(&self) -> usize {
        self.matrix.width() + self.matrix.majors()
    }

    /// The family's, whether or not they have become constraints on a column.
    pub fn rows(&self) -> usize {
        self.rows.len()
    }

    pub fn constraints(&self) -> usize {
        self.coupling.majors()
    }

    /// The side of a member's constraint on which a multiplier of this sign acts.
    pub fn side(&self, member: usize, constraint: usize, multiplier: f64) -> f64 {
        let side = constraint + usize::from(multiplier < 0.0) * self.constraints();
        match self.place_of_side[side] {
            NONE => self.base[self.base.len() - 2 * self.constraints() + side],
            place => self.data(member)[place],
        }
    }

    /// The state that a node with these columns passes on.
    pub fn state_of(&self, x: &[f64]) -> Vec<f64> {
        self.outgoing.iter().map(|&j| x[j]).collect()
    }

    /// The numbers in which a member differs from the others.
    pub fn data(&self, member: usize) -> &[f64] {
        &self.values[member * self.positions.len()..][..self.positions.len()]
    }

    /// The costs and the matrix's entries.
    pub fn numbers<'a>(&self, instance: &'a Instance) -> (&'a [f64], &'a [f64]) {
        instance.numbers[..self.columns() + self.matrix.count()].split_at(self.columns())
    }

    /// For the simplex method, without any cost to go.
    pub fn program<'a>(&'a self, instance: &'a Instance, accuracy: f64) -> Program<'a> {
        let ((cost, entries), Instance { lower, upper, .. }) = (self.numbers(instance), instance);
        Program { entries, cost, lower, upper, ..self.template(accuracy) }
    }

    /// Without numbers.
    pub(super) fn template(&self, accuracy: f64) -> Program<'_> {
        Program {
            rows: &self.matrix,
            columns: &self.by_columns,
            entries: &[],
            cost: &[],
            lower: &[],
            upper: &[],
            proximal: &[],
            floors: self.floors,
            largest_bound: self.largest_bound,
            feasibility: FEASIBILITY,
            accuracy,
            most_work: f64::INFINITY,
        }
    }

    /// If two constraints conflict beyond rounding, returns by how much, and leaves their
    /// multipliers.
    pub fn load(&self, member: usize, state: &[f64], instance: &mut Instance) -> Option<f64> {
        let Instance {
            numbers,
            shifts,
            lower,
            upper,
            sources,
            multipliers,
            forgiven,
            moved_by,
            ..
        } = instance;
        let (vars, constraints, is_new) = (self.vars(), self.coupling.majors(), numbers.is_empty());
        if is_new {
            numbers.clone_from(&self.base);
            shifts.resize(constraints, 0.0);
            sources.extend((0..vars as u32).map(|var| [var; 2]));
        }
        self.positions.iter().zip(self.data(member)).for_each(|(&k, &value)| numbers[k] = value);
        let (coupling, rest) =
            numbers[self.columns() + self.matrix.count()..].split_at(self.coupling.count());
        let (pivots, sides) = rest.split_at(self.constrained.len());
        let (low, high) = sides.split_at(constraints);
        if is_new || self.coupling_varies || instance.state != state {
            self.moving.iter().for_each(|&k| shifts[k] = self.coupling.dot(k, coupling, state));
            state.clone_into(&mut instance.state);
        }
        for (bounds, side) in [(&mut *lower, low), (&mut *upper, high)] {
            bounds.clear();
            bounds.extend(side[..vars].iter().zip(&*shifts).map(|(side, shift)| side - shift));
        }
        self.constrained.iter().filter(|&&j| j != NONE).for_each(|&j| sources[j] = [j as u32; 2]);
        multipliers.clear();
        (*forgiven, *moved_by) = (0.0, 0.0);
        let mut forgives = |excess: f64, size: f64| {
            *forgiven = forgiven.max(excess / (size + self.floors.0));
            *forgiven <= FEASIBILITY
        };
        for ((k, &j), &pivot) in (vars..).zip(&self.constrained).zip(pivots) {
            let (low, high) = (low[k] - shifts[k], high[k] - shifts[k]);
            if pivot == 0.0 {
                let size = || {
                    self.coupling
                        .span(k)
                        .map(|e| (coupling[e] * state[self.coupling.index(e)]).abs())
                };
                if low.max(-high) > 0.0 && !forgives(low.max(-high), size().sum()) {
                    multipliers.push((k, if low > 0.0 { 1.0 } else { -1.0 }));
                    return Some(low.max(-high));
                }
                continue;
            }
            let (from, to) = if pivot > 0.0 { (low, high) } else { (high, low) };
            if from / pivot > lower[j] {
                (lower[j], sources[j][0]) = (from / pivot, k as u32);
            }
            if to / pivot < upper[j] {
                (upper[j], sources[j][1]) = (to / pivot, k as u32);
            }
        }
        let is_crossed = lower.iter().zip(&*upper).fold(false, |any, (a, b)| any | (a > b));
        for var in 0..if is_crossed { vars } else { 0 } {
            let (excess, [from, to]) = (lower[var] - upper[var], sources[var].map(|k| k as usize));
            if excess > 0.0 {
                let pivot = |k: usize| k.checked_sub(vars).map_or(1.0, |k| pivots[k]);
                let size = |k: usize| (shifts[k] / pivot(k)).abs();
                let size = upper[var].abs().min(1e30) + size(from) + size(to);
                let pair = [(from, 1.0 / pivot(from)), (to, -1.0 / pivot(to))];
                let state_change = self.state_change(numbers, [from, to], excess, size);
                *moved_by += state_change;
                if !forgives(excess, size)
                    || state_change > 0.0 && self.must_move(numbers, &pair, state, excess)
                {
                    multipliers.extend(pair);
                    return Some(excess.min(1e30));
                }
                // The variable's own bound is the one that a user would see broken.
                let value = if from == var { lower[var] } else { upper[var] };
                (lower[var], upper[var]) = (value, value);
            }
        }
        None
    }

    /// Sets the multipliers of the moving constraints from those of the variables.
    pub fn price_constraints(&self, instance: &mut Instance, by_var: impl Fn(usize) -> f64) {
        let mut multipliers = std::mem::take(&mut instance.multipliers);
        multipliers.clear();
        multipliers.extend(self.priced(instance, self.moving.iter().copied(), by_var));
        instance.multipliers = multipliers;
    }

    /// The multipliers of the constraints that are rows of the family, from those of the variables.
    pub fn price_rows(
        &self,
        instance: &Instance,
        by_var: impl Fn(usize) -> f64,
    ) -> Vec<(u32, f64)> {
        let priced = self.priced(instance, self.columns()..self.constraints(), by_var);
        priced.map(|(constraint, y)| (constraint as u32, y)).collect()
    }

    fn priced(
        &self,
        instance: &Instance,
        constraints: impl Iterator<Item = usize>,
        by_var: impl Fn(usize) -> f64,
    ) -> impl Iterator<Item = (usize, f64)> {
        let pivots =
            &instance.numbers[self.base.len() - 2 * self.constraints() - self.constrained.len()..];
        constraints.filter_map(move |k| {
            let (var, pivot) =
                k.checked_sub(self.vars()).map_or((k, 1.0), |e| (self.constrained[e], pivots[e]));
            let y = if pivot == 0.0 { 0.0 } else { by_var(var) };
            (y != 0.0 && instance.sources[var][usize::from(y < 0.0)] as usize == k)
                .then(|| (k, y / pivot))
        })
    }

    /// The derivative in the state of the bound that the instance's multipliers give.
    pub fn slope(&self, instance: &Instance) -> Vec<f64> {
        let coupling = &instance.numbers[self.columns() + self.matrix.count()..];
        let mut slope = vec![0.0; self.incoming];
        instance
            .multipliers
            .iter()
            .for_each(|&(k, y)| self.coupling.add_to(k, coupling, -y, &mut slope));
        slope
    }

    /// Likewise in the member's [`data`](Self::data), by place. Only if members share duals.
    pub fn data_slope(&self, instance: &Instance) -> Vec<(u32, f64)> {
        let side = |k: usize, y: f64| k + usize::from(y < 0.0) * self.coupling.majors();
        let places = instance.multipliers.iter().map(|&(k, y)| (self.place_of_side[side(k, y)], y));
        places.filter(|&(place, _)| place != NONE).map(|(place, y)| (place as u32, y)).collect()
    }
}
