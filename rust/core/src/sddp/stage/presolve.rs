//! From a family's numbers to those of the scaled program.
//!
//! CVXPY writes `x <= u` as a row, and `abs(x) <= u` as a column and three rows. Here a column
//! without a cost goes to its bound if no row objects, and a row with one entry left becomes a bound.

use super::StageData;
use crate::linalg::Pattern;
use crate::model::Family;
use crate::sddp::parameters::{BIG_M, INFINITE};

/// A number of the scaled program.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Entry(usize),
    Cost(usize),
    Constant,
    Lower(usize),
    Upper(usize),
}

/// A number of the family, less `shift` and times `factor`, goes to a place.
#[derive(Clone, Copy)]
pub(super) struct Move {
    pub position: usize,
    pub place: Place,
    factor: f64,
    shift: f64,
}

impl Move {
    /// Several bounds may meet in one place.
    pub fn apply(&self, number: f64, known: &mut f64) {
        let side = if number.abs() >= INFINITE { number * f64::INFINITY } else { number };
        *known = match self.place {
            Place::Lower(_) => known.max((side - self.shift) * self.factor),
            Place::Upper(_) => known.min((side - self.shift) * self.factor),
            _ => number * self.factor,
        };
    }
}

pub(super) struct Presolved {
    pub rows: Pattern,
    pub moves: Vec<Move>,
    /// For each of the family's columns and rows that is kept, its variable; and each row's factor.
    pub columns: Vec<usize>,
    pub row_of: Vec<(usize, f64)>,
    /// What each bound stands for: the family's columns, and its rows after all of those.
    pub sources: Vec<(Place, usize)>,
}

/// A family by rows, without the entries that are always 0.
struct Rows<'a> {
    family: &'a Family,
    /// Each number's place among the random ones.
    slots: &'a [Option<usize>],
    /// Each entry's column and position.
    entries: Vec<Vec<(usize, usize)>>,
    is_priced: Vec<bool>,
}

impl Rows<'_> {
    fn known(&self, position: usize) -> Option<f64> {
        self.slots[position].is_none().then_some(self.family.base[position])
    }

    /// Whether a bound is finite under some outcome.
    fn binds(&self, position: usize) -> bool {
        self.known(position).is_none_or(|side| side.abs() < INFINITE)
    }

    /// The positions of the row's bounds that hold back a term with this entry from below and above.
    fn sides(&self, row: usize, entry: f64) -> [usize; 2] {
        let at = self.family.offsets();
        let sides = [at.row_lower + row, at.row_upper + row];
        if entry < 0.0 { [sides[1], sides[0]] } else { sides }
    }

    fn size(&self, position: usize) -> f64 {
        let Family { base, values, positions, .. } = self.family;
        self.slots[position].map_or(base[position].abs(), |slot| {
            values[slot..].iter().step_by(positions.len()).fold(0.0, |a, b| b.abs().max(a))
        })
    }

    /// The value at which a column can be fixed for nothing, and the rows that are its bounds.
    fn free_value(&self, column: usize) -> Option<(f64, Vec<usize>)> {
        let (Family { matrix, .. }, at) = (self.family, self.family.offsets());
        let mut ends = [self.known(at.lower + column)?, self.known(at.upper + column)?];
        let (mut is_held, mut own) = ([false; 2], Vec::new());
        self.known(column).filter(|cost| *cost == 0.0)?;
        for place in matrix.span(column) {
            let (row, entry) = (matrix.index(place), self.known(at.matrix + place)?);
            let sides = self.sides(row, entry);
            if entry != 0.0 && self.entries[row].len() == 1 && !self.is_priced[row] {
                ends[0] = ends[0].max(self.known(sides[0])? / entry);
                ends[1] = ends[1].min(self.known(sides[1])? / entry);
                own.push(row);
            } else if entry != 0.0 {
                is_held = [0, 1].map(|side| is_held[side] || self.binds(sides[side]));
            }
        }
        let is_open = |&side: &usize| !is_held[side] && ends[side].abs() < INFINITE;
        [0, 1]
            .into_iter()
            .find(is_open)
            .filter(|_| ends[0] <= ends[1])
            .map(|side| (ends[side], own))
    }
}

impl Presolved {
    pub fn of(data: &StageData, slots: &[Option<usize>], states: usize, cost_unit: f64) -> Self {
        let StageData { family, units, priced, curves, integer, .. } = data;
        let (at, n, m) = (family.offsets(), family.matrix.majors(), family.matrix.width());
        let mut given =
            Rows { family, slots, entries: vec![Vec::new(); m], is_priced: vec![false; m] };
        priced.iter().for_each(|&row| given.is_priced[row] = true);
        for (position, (column, row)) in (at.matrix..).zip(family.matrix.entries()) {
            if given.known(position) != Some(0.0) {
                given.entries[row].push((column, position));
            }
        }
        // The outgoing state comes first, then θ, and then the incoming state.
        let (mut columns, mut fixed) = (vec![usize::MAX; n], vec![None; n]);
        for (k, &column) in family.listed.iter().enumerate() {
            columns[column] = if k < states {
                k + states + 1
            } else if k < 2 * states {
                k - states
            } else {
                k + 1
            };
        }
        let mut is_plain = vec![true; n];
        let special = curves.iter().flat_map(|curve| &curve.columns).chain(integer);
        special.for_each(|&column| is_plain[column] = false);
        // Whole numbers keep the unit 1, and so may a state that is whole in another node.
        let mut is_pinned = vec![false; n];
        let linked = family.listed[..2 * states].iter().filter(|&&column| units[column] == 1.0);
        linked.chain(integer).for_each(|&column| is_pinned[column] = true);
        let mut width = family.listed.len() + 1;
        for (column, var) in columns.iter_mut().enumerate().filter(|(_, var)| **var == usize::MAX) {
            fixed[column] = given.free_value(column).filter(|_| is_plain[column]);
            if fixed[column].is_none() {
                (*var, width) = (width, width + 1);
            }
        }
        let (rows, row_of) = (Pattern::empty(width), vec![(0, 0.0); m]);
        let mut own = Self { rows, moves: Vec::new(), columns, row_of, sources: Vec::new() };
        own.add(n, Place::Constant, 1.0 / cost_unit, 0.0);
        for column in (0..n).filter(|&column| fixed[column].is_none()) {
            let (var, sides) = (own.columns[column], [at.lower + column, at.upper + column]);
            own.add(column, Place::Cost(var), units[column] / cost_unit, 0.0);
            own.add_bounds(&given, var, sides, (1.0 / units[column], 0.0), &[column]);
        }
        for row in 0..m {
            let (mut entries, mut shift, mut sources) = (Vec::new(), 0.0, vec![n + row]);
            for &(column, position) in &given.entries[row] {
                match &fixed[column] {
                    None => entries.push((column, position)),
                    Some((value, bounds)) => {
                        shift += family.base[position] * value;
                        sources.extend(bounds.iter().map(|row| n + row).chain([column]));
                    }
                }
            }
            if let [(column, _)] = given.entries[row][..]
                && fixed[column].as_ref().is_some_and(|(_, bounds)| bounds.contains(&row))
            {
                continue;
            }
            if let [(column, position)] = entries[..]
                && let Some(entry) = given.known(position).filter(|_| !given.is_priced[row])
            {
                let change = (1.0 / (entry * units[column]), shift);
                own.add_bounds(
                    &given,
                    own.columns[column],
                    given.sides(row, entry),
                    change,
                    &sources,
                );
                continue;
            }
            entries.sort_unstable_by_key(|&(column, _)| own.columns[column]);
            let sizes = || entries.iter().map(|&(j, k)| (given.size(k) * units[j], is_pinned[j]));
            // Beside a big-M the other entries would be lost in the tolerances.
            let others = sizes().filter(|own| !own.1).map(|own| own.0).reduce(f64::max);
            let others = others.or(sizes().map(|own| own.0).reduce(f64::min)).unwrap_or(0.0);
            let largest = sizes().fold(0.0, |most, own| own.0.max(most));
            let largest = largest.min(BIG_M.0 * others).max(largest / BIG_M.1);
            let factor = if largest > 0.0 { (-largest.log2().round()).exp2() } else { 1.0 };
            for (place, &(column, position)) in (own.rows.count()..).zip(&entries) {
                own.add(position, Place::Entry(place), factor * units[column], 0.0);
            }
            let var = width + own.rows.majors();
            own.add_bounds(&given, var, given.sides(row, 1.0), (factor, shift), &sources);
            own.row_of[row] = (var, factor);
            own.rows.push_major(entries.iter().map(|&(column, _)| own.columns[column]));
        }
        own.sources.sort_unstable();
        own
    }

    fn add(&mut self, position: usize, place: Place, factor: f64, shift: f64) {
        self.moves.push(Move { position, place, factor, shift });
    }

    fn add_bounds(
        &mut self,
        given: &Rows,
        var: usize,
        sides: [usize; 2],
        (factor, shift): (f64, f64),
        sources: &[usize],
    ) {
        for (position, place) in sides.into_iter().zip([Place::Lower(var), Place::Upper(var)]) {
            if given.binds(position) {
                self.add(position, place, factor, shift);
                self.sources.extend(sources.iter().map(|&source| (place, source)));
            }
        }
    }
}
