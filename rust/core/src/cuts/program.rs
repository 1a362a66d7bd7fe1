//! One stage's linear program, as a function of the state that it receives.
//!
//! The state only moves bounds. A *limit* is `lower <= pivot·line + coupling·state <= upper`, where
//! a line is a column or a row's value. Each line has one of its own, and a row with at most one
//! column becomes a further limit on that column, so that the simplex method never sees it.

use super::parameters::{CLEAR_SHOVE, FEASIBILITY, LEAST_ENTRY};
use crate::Result;
use crate::error::require;
use crate::linalg::Pattern;
use crate::model::Family;
use crate::oracle::PLAIN_MISS;
use crate::oracle::simplex::{Columns, Vertex, floor_of, horizon_of};

const NONE: usize = usize::MAX;

pub(super) struct StageProgram {
    pub incoming: usize,
    /// The columns that are the next stage's state.
    pub outgoing: Vec<usize>,
    /// In increasing order.
    pub integer: Vec<usize>,
    /// By rows.
    pub matrix: Pattern,
    pub by_columns: Columns,
    /// By limits.
    coupling: Pattern,
    /// The column of each limit after the lines' own, or `NONE`.
    limited: Vec<usize>,
    /// The family's row behind each limit after the columns' own.
    rows: Vec<usize>,
    /// The limits that depend on the state or the member.
    moving: Vec<usize>,
    /// Costs, entries, coupling, pivots, and the limits' lower and upper sides, end to end.
    base: Vec<f64>,
    positions: Vec<usize>,
    /// Members × positions.
    values: Vec<f64>,
    /// By side of a limit, its place among the positions.
    place_of_side: Vec<usize>,
    pub matrix_varies: bool,
    coupling_varies: bool,
    /// Whether members differ only in finite bounds, so that one's duals hold for all.
    pub shares_duals: bool,
    /// The sizes below which errors in the values, and in the costs, are not relative.
    pub floors: (f64, f64),
    /// How far a line that has no bound is taken to range.
    pub horizon: f64,
    /// The largest cost in any stage, or an ordinary one, since CVaR moves the costs into rows.
    pub dearest: f64,
}

/// One member's numbers at one state. It is reused from call to call.
#[derive(Default)]
pub(super) struct Instance {
    numbers: Vec<f64>,
    state: Vec<f64>,
    /// By limit, `coupling·state`.
    shifts: Vec<f64>,
    /// By line.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// By line, the limits that set those.
    sources: Vec<[u32; 2]>,
    /// Some limits, each with its multiplier: positive for its lower side.
    pub multipliers: Vec<(usize, f64)>,
    /// The largest share of their terms by which two limits conflict, within the tolerance.
    forgiven: f64,
    /// How far the state would have to move to end those conflicts.
    shoved: f64,
}

/// A program with all its rows as rows, and after its own columns one for the change in each
/// number of the state. The bounds are by line.
pub(super) struct Unfolded {
    pub rows: Pattern,
    pub entries: Vec<f64>,
    pub cost: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

impl StageProgram {
    pub fn new(family: Family, incoming: usize, integer: Vec<usize>) -> Result<Self> {
        family.check()?;
        let (at, width) = (family.offsets(), family.matrix.lines());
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
                span.start + by_rows.line(row).partition_point(|&j| (j as usize) < incoming);
            (span.start..middle, middle..span.end)
        };
        let (kept, single): (Vec<usize>, Vec<usize>) =
            (0..by_rows.lines()).partition(|&row| split(row).1.len() > 1);
        let (own, rows) = (incoming..width, || kept.iter().chain(&single).copied());
        let column = |place: usize| by_rows.index(place) - incoming;
        let matrix = Pattern::from_lines(kept.iter().map(|&r| split(r).1.map(column)), own.len())?;
        let coupled = own.clone().map(|_| 0..0).chain(rows().map(|row| split(row).0));
        let coupling = Pattern::from_lines(coupled.map(|s| s.map(|k| by_rows.index(k))), incoming)?;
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

        let (limits, entries) = (coupling.lines(), own.len()..own.len() + matrix.count());
        let sides = base.len() - 2 * limits;
        let mut place_of_side = vec![NONE; 2 * limits];
        for (place, &position) in positions.iter().enumerate().filter(|(_, p)| **p >= sides) {
            place_of_side[position - sides] = place;
        }
        let is_moving = |&k: &usize| {
            !coupling.line(k).is_empty() || place_of_side[k].min(place_of_side[limits + k]) != NONE
        };
        let any_in = |span: std::ops::Range<usize>| positions.iter().any(|p| span.contains(p));
        let varying = family.values.iter().zip(positions.iter().cycle());
        let varying_sides = varying.filter(|(_, position)| **position >= sides).map(|(v, _)| v);
        Ok(Self {
            incoming,
            integer,
            outgoing: family.listed.iter().map(|j| j - incoming).collect(),
            by_columns: Columns::of(&matrix),
            limited: single.iter().map(|&row| split(row).1.next().map_or(NONE, column)).collect(),
            rows: rows().collect(),
            moving: (0..limits).filter(is_moving).collect(),
            matrix_varies: any_in(entries.clone()),
            coupling_varies: any_in(entries.end..entries.end + coupling.count()),
            shares_duals: !any_in(0..sides) && family.values.iter().all(|v| v.is_finite()),
            floors: (floor_of(&base[sides..]), floor_of(&base[..own.len()])),
            horizon: horizon_of(base[sides..].iter().chain(varying_sides)),
            dearest: base[..own.len()].iter().fold(0.0, |a, b| b.abs().max(a)),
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

    pub fn lines(&self) -> usize {
        self.matrix.width() + self.matrix.lines()
    }

    /// The family's, whether or not they have become limits on a column.
    pub fn rows(&self) -> usize {
        self.rows.len()
    }

    pub fn limits(&self) -> usize {
        self.coupling.lines()
    }

    /// The side of a member's limit on which a multiplier of this sign acts.
    pub fn side(&self, member: usize, limit: usize, multiplier: f64) -> f64 {
        let side = limit + usize::from(multiplier < 0.0) * self.limits();
        match self.place_of_side[side] {
            NONE => self.base[self.base.len() - 2 * self.limits() + side],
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

    /// By how much a decision's cost may be too low, since its rows hold only to a tolerance, or
    /// with bounds wider by the share `widening`. A row may be mended by the state too, so a miss
    /// that is within its rounding costs next to nothing.
    pub fn error(&self, instance: &Instance, vertex: &Vertex, thetas: usize, widening: f64) -> f64 {
        let (n, (cost, _)) = (self.columns(), self.numbers(instance));
        let own = vertex.misses.iter().filter(|miss| miss.row < self.matrix.lines());
        let costs = own.map(|miss| {
            let share = miss.amount / (instance.shifts[n + miss.row].abs() + self.floors.0);
            if share <= PLAIN_MISS || miss.cost.is_infinite() {
                return miss.cost.min(share * vertex.magnitude);
            }
            miss.cost.max(miss.amount * self.price_of(instance, miss.row))
        });
        let error = costs.sum::<f64>() + (instance.forgiven + widening) * vertex.magnitude;
        // The node's own prices may all be 0 where only the state, which has a price, can help.
        let dearest = || cost.iter().fold(self.dearest, |a, b| b.abs().max(a));
        let mut shoved = instance.shoved;
        for line in 0..if widening > 0.0 || !vertex.misses.is_empty() { self.lines() } else { 0 } {
            let value = vertex.values[if line < n { line } else { line + thetas }];
            let excess = (instance.lower[line] - value).max(value - instance.upper[line]);
            let limits = instance.sources[line].map(|k| k as usize);
            shoved += self.shove(&instance.numbers, limits, excess, value.abs());
        }
        if shoved > 0.0 { error + shoved * dearest() } else { error }
    }

    /// As [`error`](Self::error), for a point of a search over integers.
    pub fn error_at(&self, instance: &Instance, x: &[f64]) -> f64 {
        let (n, (_, entries)) = (self.columns(), self.numbers(instance));
        let cost = |row: usize| {
            let value = self.matrix.dot(row, entries, x);
            let miss = (instance.lower[n + row] - value).max(value - instance.upper[n + row]);
            let size = value.abs() + instance.shifts[n + row].abs() + self.floors.0;
            if miss > PLAIN_MISS * size { miss * self.price_of(instance, row) } else { 0.0 }
        };
        (0..self.matrix.lines()).map(cost).sum::<f64>() + instance.shoved * self.dearest
    }

    /// Of moving a row by its dearest column, since the cheap ones may be held by other rows.
    fn price_of(&self, instance: &Instance, row: usize) -> f64 {
        let (cost, entries) = self.numbers(instance);
        let price = |(&j, a): (&u32, &f64)| {
            let is_integer = self.integer.contains(&(j as usize));
            cost[j as usize].abs() / a.abs().max(LEAST_ENTRY[usize::from(is_integer)])
        };
        let columns = self.matrix.line(row).iter().zip(&entries[self.matrix.span(row)]);
        columns.map(price).fold(0.0, f64::max)
    }

    /// Whether a conflict that is within the rows' tolerance is plain in terms of the state, as when
    /// their sides are vast and nearly equal. `ray` proves it, and is by line.
    pub fn is_clear_conflict(
        &self,
        instance: &mut Instance,
        ray: &[f64],
        thetas: usize,
        violation: f64,
    ) -> bool {
        let n = self.columns();
        self.price_limits(instance, |line| ray[if line < n { line } else { line + thetas }]);
        self.must_move(&instance.numbers, &instance.multipliers, &instance.state, violation)
    }

    /// Whether it takes more than a slight change of the state to end a conflict between limits.
    fn must_move(&self, numbers: &[f64], limits: &[(usize, f64)], state: &[f64], by: f64) -> bool {
        let coupling = &numbers[self.columns() + self.matrix.count()..];
        let size =
            |e: usize| coupling[e].abs() * (state[self.coupling.index(e)].abs() + self.floors.0);
        let terms = |&(k, y): &(usize, f64)| y.abs() * self.coupling.span(k).map(size).sum::<f64>();
        let terms: f64 = limits.iter().map(terms).sum();
        terms > 0.0 && by > CLEAR_SHOVE * terms
    }

    /// How far the state must move to bring these limits closer by `excess`. It is 0 if they do not
    /// depend on the state, or if that is the rounding of terms of this `size`.
    fn shove(&self, numbers: &[f64], limits: [usize; 2], excess: f64, size: f64) -> f64 {
        if excess <= PLAIN_MISS * size {
            return 0.0;
        }
        let (coupling, pivots) =
            numbers[self.columns() + self.matrix.count()..].split_at(self.coupling.count());
        let rate = |k: usize| {
            let largest = coupling[self.coupling.span(k)].iter().fold(0.0, |a, b| b.abs().max(a));
            largest / k.checked_sub(self.lines()).map_or(1.0, |k| pivots[k].abs())
        };
        let rate = rate(limits[0]).max(rate(limits[1]));
        if rate > 0.0 { excess / rate } else { 0.0 }
    }

    /// If two limits conflict beyond rounding, returns by how much, and leaves their multipliers.
    pub fn load(&self, member: usize, state: &[f64], instance: &mut Instance) -> Option<f64> {
        let Instance {
            numbers, shifts, lower, upper, sources, multipliers, forgiven, shoved, ..
        } = instance;
        let (lines, limits, is_new) = (self.lines(), self.coupling.lines(), numbers.is_empty());
        if is_new {
            numbers.clone_from(&self.base);
            shifts.resize(limits, 0.0);
            sources.extend((0..lines as u32).map(|line| [line; 2]));
        }
        self.positions.iter().zip(self.data(member)).for_each(|(&k, &value)| numbers[k] = value);
        let (coupling, rest) =
            numbers[self.columns() + self.matrix.count()..].split_at(self.coupling.count());
        let (pivots, sides) = rest.split_at(self.limited.len());
        let (low, high) = sides.split_at(limits);
        if is_new || self.coupling_varies || instance.state != state {
            self.moving.iter().for_each(|&k| shifts[k] = self.coupling.dot(k, coupling, state));
            state.clone_into(&mut instance.state);
        }
        for (bounds, side) in [(&mut *lower, low), (&mut *upper, high)] {
            bounds.clear();
            bounds.extend(side[..lines].iter().zip(&*shifts).map(|(side, shift)| side - shift));
        }
        self.limited.iter().filter(|&&j| j != NONE).for_each(|&j| sources[j] = [j as u32; 2]);
        multipliers.clear();
        (*forgiven, *shoved) = (0.0, 0.0);
        let mut forgives = |excess: f64, size: f64| {
            *forgiven = forgiven.max(excess / (size + self.floors.0));
            *forgiven <= FEASIBILITY
        };
        for ((k, &j), &pivot) in (lines..).zip(&self.limited).zip(pivots) {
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
        for line in 0..if is_crossed { lines } else { 0 } {
            let (excess, [from, to]) =
                (lower[line] - upper[line], sources[line].map(|k| k as usize));
            if excess > 0.0 {
                let pivot = |k: usize| k.checked_sub(lines).map_or(1.0, |k| pivots[k]);
                let size = |k: usize| (shifts[k] / pivot(k)).abs();
                let size = upper[line].abs().min(1e30) + size(from) + size(to);
                let pair = [(from, 1.0 / pivot(from)), (to, -1.0 / pivot(to))];
                let shove = self.shove(numbers, [from, to], excess, size);
                *shoved += shove;
                if !forgives(excess, size)
                    || shove > 0.0 && self.must_move(numbers, &pair, state, excess)
                {
                    multipliers.extend(pair);
                    return Some(excess.min(1e30));
                }
                // The line's own bound is the one that a user would see broken.
                let value = if from == line { lower[line] } else { upper[line] };
                (lower[line], upper[line]) = (value, value);
            }
        }
        None
    }

    /// A change in the state earns `slope`. Without one, the state cannot change.
    pub fn unfolded(
        &self,
        member: usize,
        state: &[f64],
        slope: Option<&[f64]>,
        instance: &mut Instance,
    ) -> Unfolded {
        self.load(member, state, instance);
        let (n, limits, (cost, own)) = (self.columns(), self.limits(), self.numbers(instance));
        let (coupling, rest) = instance.numbers[n + own.len()..].split_at(self.coupling.count());
        let (pivots, sides) = rest.split_at(self.limited.len());
        let (mut rows, mut entries) = (Pattern::empty(n + state.len()), Vec::new());
        for k in n..limits {
            let terms: Vec<(usize, f64)> = match k.checked_sub(self.lines()) {
                None => self.matrix.span(k - n).map(|e| (self.matrix.index(e), own[e])).collect(),
                Some(single) => vec![(self.limited[single], pivots[single])],
            };
            let moved = self.coupling.span(k).map(|e| (n + self.coupling.index(e), coupling[e]));
            let terms = terms.into_iter().filter(|term| term.0 != NONE).chain(moved);
            rows.push_line(terms.map(|(j, entry)| {
                entries.push(entry);
                j
            }));
        }
        let reach = if slope.is_some() { f64::INFINITY } else { 0.0 };
        let bounds = |side: &[f64], change: f64| {
            let rows = (n..limits).map(|k| side[k] - instance.shifts[k]);
            side[..n].iter().copied().chain(state.iter().map(|_| change)).chain(rows).collect()
        };
        let earned = (0..state.len()).map(|j| slope.map_or(0.0, |slope| -slope[j]));
        Unfolded {
            cost: cost.iter().copied().chain(earned).collect(),
            lower: bounds(&sides[..limits], -reach),
            upper: bounds(&sides[limits..], reach),
            rows,
            entries,
        }
    }

    /// One number for each row of an [`Unfolded`], in the order of the family's rows.
    pub fn by_row(&self, numbers: &[f64]) -> Vec<f64> {
        let mut ordered = vec![0.0; numbers.len()];
        self.rows.iter().zip(numbers).for_each(|(&row, &number)| ordered[row] = number);
        ordered
    }

    /// Sets the multipliers of the moving limits from those of the lines.
    pub fn price_limits(&self, instance: &mut Instance, by_line: impl Fn(usize) -> f64) {
        let mut multipliers = std::mem::take(&mut instance.multipliers);
        multipliers.clear();
        multipliers.extend(self.priced(instance, self.moving.iter().copied(), by_line));
        instance.multipliers = multipliers;
    }

    /// The multipliers of the limits that are rows of the family, from those of the lines.
    pub fn price_rows(
        &self,
        instance: &Instance,
        by_line: impl Fn(usize) -> f64,
    ) -> Vec<(u32, f64)> {
        let priced = self.priced(instance, self.columns()..self.limits(), by_line);
        priced.map(|(limit, y)| (limit as u32, y)).collect()
    }

    fn priced(
        &self,
        instance: &Instance,
        limits: impl Iterator<Item = usize>,
        by_line: impl Fn(usize) -> f64,
    ) -> impl Iterator<Item = (usize, f64)> {
        let pivots = &instance.numbers[self.base.len() - 2 * self.limits() - self.limited.len()..];
        limits.filter_map(move |k| {
            let (line, pivot) =
                k.checked_sub(self.lines()).map_or((k, 1.0), |e| (self.limited[e], pivots[e]));
            let y = if pivot == 0.0 { 0.0 } else { by_line(line) };
            (y != 0.0 && instance.sources[line][usize::from(y < 0.0)] as usize == k)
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
        let side = |k: usize, y: f64| k + usize::from(y < 0.0) * self.coupling.lines();
        let places = instance.multipliers.iter().map(|&(k, y)| (self.place_of_side[side(k, y)], y));
        places.filter(|&(place, _)| place != NONE).map(|(place, y)| (place as u32, y)).collect()
    }
}
