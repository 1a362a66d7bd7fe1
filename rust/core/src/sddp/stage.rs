//! One node's linear program, scaled, with its outcomes.
//!
//! Its columns are the outgoing state, the cost to go θ, the incoming state, and the rest. A row
//! with a single entry becomes a bound.

use crate::Result;
use crate::benders::by_likeness;
use crate::error::require;
use crate::linalg::Pattern;
use crate::lp::Bordered;
use crate::model::Family;
use crate::sddp::parameters::{INFINITE, NEAREST_NEIGHBOURS};

pub struct StageData {
    /// A member for each outcome. It lists the incoming state, the outgoing one and the decisions.
    pub family: Family,
    pub probabilities: Vec<f64>,
    /// What 1 in each column stands for. A state has the same unit in every node.
    pub units: Vec<f64>,
    /// The rows whose duals are wanted.
    pub priced: Vec<usize>,
}

/// A number of the scaled program.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    Entry(usize),
    Cost(usize),
    Constant,
    Lower(usize),
    Upper(usize),
}

impl Place {
    /// Several bounds may meet in one place.
    fn combine(self, known: f64, number: f64, factor: f64) -> f64 {
        let side = if number.abs() >= INFINITE { number * f64::INFINITY } else { number };
        match self {
            Self::Lower(_) => known.max(side * factor),
            Self::Upper(_) => known.min(side * factor),
            _ => number * factor,
        }
    }
}

/// Each has a number for each of the stage's random places.
pub(super) struct Outcomes {
    table: Vec<f64>,
    pub probabilities: Vec<f64>,
    /// One in which neighbours are alike, so that each is a few pivots from the one before.
    pub order: Vec<usize>,
}

impl Outcomes {
    pub fn len(&self) -> usize {
        self.probabilities.len()
    }

    pub fn row(&self, outcome: usize) -> &[f64] {
        let width = self.table.len() / self.len();
        &self.table[outcome * width..][..width]
    }

    fn new(table: Vec<f64>, probabilities: Vec<f64>) -> Self {
        let mut own = Self { order: by_likeness(&table, probabilities.len()), table, probabilities };
        let mut order = std::mem::take(&mut own.order);
        for k in 1..order.len() {
            let from = own.row(order[k - 1]);
            let distance = |&other: &usize| -> f64 {
                let pairs = from.iter().zip(own.row(order[other])).filter(|(a, b)| a != b);
                pairs.map(|(a, b)| (a - b).abs()).sum()
            };
            let near = (k..order.len().min(k + NEAREST_NEIGHBOURS)).map(|j| (distance(&j), j));
            let nearest = near.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(k, |(_, j)| j);
            order[k..=nearest].rotate_right(1);
        }
        Self { order, ..own }
    }

    /// The means of so many clusters of similar outcomes.
    fn clustered(&self, count: usize) -> Self {
        let (order, mut table) = (by_likeness(&self.table, self.len()), Vec::new());
        let mut probabilities = Vec::new();
        for cluster in 0..count {
            let members = &order[cluster * self.len() / count..(cluster + 1) * self.len() / count];
            let total: f64 = members.iter().map(|&k| self.probabilities[k]).sum();
            if total > 0.0 {
                table.extend((0..self.row(0).len()).map(|place| {
                    let first = self.row(members[0])[place];
                    let term = |&k: &usize| self.probabilities[k] * (self.row(k)[place] - first);
                    first + members.iter().map(term).sum::<f64>() / total
                }));
                probabilities.push(total);
            }
        }
        Self::new(table, probabilities)
    }
}

pub struct Stage {
    /// The incoming columns have the bounds that the model gives them.
    pub(super) lp: Bordered,
    pub(super) constant: f64,
    pub(super) places: Vec<Place>,
    /// The outcomes themselves, after any coarser versions of them.
    levels: Vec<Outcomes>,
    /// Each random place before any outcome; and for each of the family's random numbers that
    /// reaches one, its index, the place's, and the factor.
    defaults: Vec<f64>,
    terms: Vec<(usize, usize, f64)>,
    pub(super) inputs: usize,
    /// The outgoing state and the decisions, and the priced rows: each variable with its unit.
    pub(super) reported: Vec<(usize, f64)>,
    pub(super) priced: Vec<(usize, f64)>,
    /// For each variable, the family's column, or its row after all the columns.
    pub(super) origins: Vec<usize>,
    /// The variables whose bounds vary or cross.
    pub(super) bounded: Vec<usize>,
}

impl Stage {
    pub fn new(data: &StageData, states: usize, cost_unit: f64) -> Result<Self> {
        let StageData { family, probabilities, units, priced } = data;
        family.check()?;
        let (at, n, m) = (family.offsets(), family.matrix.majors(), family.matrix.width());
        let mut linked = family.listed.get(..2 * states).unwrap_or_default().to_vec();
        linked.sort_unstable();
        linked.dedup();
        require!(
            linked.len() == 2 * states
                && (probabilities.len(), units.len()) == (family.scenarios.len(), n)
                && probabilities.iter().all(|p| (0.0..=1.0).contains(p))
                && units.iter().all(|unit| unit.is_normal() && *unit > 0.0)
                && priced.iter().all(|&row| row < m),
            "the arrays of a stage do not fit together"
        );
        let others = (0..n).filter(|column| linked.binary_search(column).is_err());
        let mut origins = family.listed[states..2 * states].to_vec();
        origins.extend([usize::MAX].iter().chain(&family.listed[..states]).copied().chain(others));
        let mut column_of = vec![0; n];
        (0..=n).filter(|&own| own != states).for_each(|own| column_of[origins[own]] = own);

        let mut slots = vec![usize::MAX; family.base.len()];
        family.positions.iter().enumerate().for_each(|(slot, &position)| slots[position] = slot);
        let size = |position: usize| match family.values.get(slots[position]..) {
            Some(own) => own.iter().step_by(family.positions.len()).fold(0.0, |a, b| b.abs().max(a)),
            None => family.base[position].abs(),
        };
        // Each number of the family that counts, with its place and its factor.
        let mut moves = vec![(n, Place::Constant, 1.0 / cost_unit)];
        for (j, &own) in column_of.iter().enumerate() {
            moves.push((j, Place::Cost(own), units[j] / cost_unit));
            moves.push((at.lower + j, Place::Lower(own), 1.0 / units[j]));
            moves.push((at.upper + j, Place::Upper(own), 1.0 / units[j]));
        }
        let (by_rows, sources) = family.matrix.transposed();
        let (mut rows, mut row_of) = (Pattern::empty(n + 1), vec![(0, 0.0); m]);
        let (mut is_priced, mut entries) = (vec![false; m], Vec::new());
        priced.iter().for_each(|&row| is_priced[row] = true);
        for row in 0..m {
            entries.clear();
            let own = by_rows.span(row).map(|k| (by_rows.index(k), at.matrix + sources[k] as usize));
            entries.extend(own.filter(|&(_, k)| slots[k] != usize::MAX || family.base[k] != 0.0));
            let sides = [at.row_lower + row, at.row_upper + row];
            if let [(j, position)] = entries[..]
                && slots[position] == usize::MAX
                && !is_priced[row]
            {
                let factor = 1.0 / (family.base[position] * units[j]);
                moves.push((sides[usize::from(factor < 0.0)], Place::Lower(column_of[j]), factor));
                moves.push((sides[usize::from(factor > 0.0)], Place::Upper(column_of[j]), factor));
                continue;
            }
            entries.sort_unstable_by_key(|&(j, _)| column_of[j]);
            let largest = entries.iter().fold(0.0, |most, &(j, k)| (size(k) * units[j]).max(most));
            let factor = if largest > 0.0 { (-largest.log2().round()).exp2() } else { 1.0 };
            for (place, &(j, position)) in (rows.count()..).zip(&entries) {
                moves.push((position, Place::Entry(place), factor * units[j]));
            }
            moves.push((sides[0], Place::Lower(origins.len()), factor));
            moves.push((sides[1], Place::Upper(origins.len()), factor));
            row_of[row] = (origins.len(), factor * cost_unit);
            origins.push(n + row);
            rows.push_major(entries.iter().map(|&(j, _)| column_of[j]));
        }

        let (vars, mut constant) = (origins.len(), 0.0);
        let free = |side: f64| vec![side * f64::INFINITY; vars];
        let mut numbers = [vec![0.0; rows.count()], vec![0.0; n + 1], free(-1.0), free(1.0)];
        let (fixed, mut random): (Vec<_>, _) =
            moves.into_iter().partition(|own| slots[own.0] == usize::MAX);
        for (position, place, factor) in fixed {
            let known = number_at(&mut numbers, &mut constant, place);
            *known = place.combine(*known, family.base[position], factor);
        }
        random.sort_by_key(|own| own.1);
        let (mut places, mut defaults, mut terms) = (Vec::new(), Vec::new(), Vec::new());
        for (position, place, factor) in random {
            if places.last() != Some(&place) {
                places.push(place);
                defaults.push(*number_at(&mut numbers, &mut constant, place));
            }
            terms.push((slots[position], places.len() - 1, factor));
        }
        numbers[1][states] = 1.0;
        let varies = |place: Place| places.binary_search(&place).is_ok();
        let is_watched = |&var: &usize| {
            numbers[2][var] > numbers[3][var] || varies(Place::Lower(var)) || varies(Place::Upper(var))
        };
        let mut stage = Self {
            bounded: (0..vars).filter(is_watched).collect(),
            lp: Bordered::new(rows, numbers, states + 1),
            reported: family.listed[states..].iter().map(|&j| (column_of[j], units[j])).collect(),
            priced: priced.iter().map(|&row| row_of[row]).collect(),
            inputs: family.positions.len(),
            levels: Vec::new(),
            constant,
            places,
            defaults,
            terms,
            origins,
        };
        let mut table = Vec::new();
        for member in 0..probabilities.len() {
            stage.append_outcome(&family.values[member * stage.inputs..], &mut table);
        }
        let outcomes = Outcomes::new(table, probabilities.clone());
        if stage.is_convex_in_outcome() && outcomes.table.iter().all(|number| number.is_finite()) {
            let counts = std::iter::successors(Some(1), |count| Some(4 * count));
            let counts = counts.take_while(|count| *count == 1 || 8 * count <= outcomes.len());
            stage.levels.extend(counts.map(|count| outcomes.clustered(count)));
        }
        stage.levels.push(outcomes);
        Ok(stage)
    }

    /// From the family's random numbers.
    pub(super) fn append_outcome(&self, inputs: &[f64], table: &mut Vec<f64>) {
        let start = table.len();
        table.extend(&self.defaults);
        for &(input, place, factor) in &self.terms {
            let known = &mut table[start + place];
            *known = self.places[place].combine(*known, inputs[input], factor);
        }
    }

    pub(super) fn states(&self) -> usize {
        self.lp.width - 1
    }

    pub(super) fn incoming(&self) -> std::ops::Range<usize> {
        self.lp.width..self.lp.width + self.states()
    }

    pub(super) fn outcomes(&self) -> &Outcomes {
        self.at_level(usize::MAX)
    }

    /// At most `4^level` outcomes, whose cuts are valid by Jensen's inequality; or else all.
    pub(super) fn at_level(&self, level: usize) -> &Outcomes {
        &self.levels[level.min(self.levels.len() - 1)]
    }

    pub(super) fn levels(&self) -> usize {
        self.levels.len()
    }

    /// Whether, at a given state, only right-hand sides and bounds vary.
    fn is_convex_in_outcome(&self) -> bool {
        self.places.iter().all(|place| match *place {
            Place::Entry(place) => self.incoming().contains(&self.lp.shape.rows.index(place)),
            Place::Cost(column) => self.incoming().contains(&column),
            _ => true,
        })
    }
}

fn number_at<'a>(numbers: &'a mut [Vec<f64>; 4], constant: &'a mut f64, at: Place) -> &'a mut f64 {
    match at {
        Place::Entry(place) => &mut numbers[0][place],
        Place::Cost(column) => &mut numbers[1][column],
        Place::Lower(var) => &mut numbers[2][var],
        Place::Upper(var) => &mut numbers[3][var],
        Place::Constant => constant,
    }
}
