//! One node's program, scaled, with its outcomes.
//!
//! Its columns are the outgoing state, the cost to go θ, the incoming state, and the rest.

mod curves;
mod hull;
mod outcomes;
mod presolve;

pub(super) use self::curves::Tangents;
pub use self::curves::{Curve, Shape};
pub(super) use self::hull::HullLayout;
pub(super) use self::presolve::Place;

use std::sync::{Arc, OnceLock};

use self::outcomes::Outcomes;
use self::presolve::{Move, Presolved};
use crate::Result;
use crate::error::require;
use crate::lp::Bordered;
use crate::model::Family;
use crate::sddp::parameters::CLUSTER_SIZE;

pub struct StageData {
    /// A member for each outcome. It lists the incoming state, the outgoing one and the decisions.
    pub family: Family,
    pub probabilities: Vec<f64>,
    /// What 1 in each column stands for. A state has the same unit in every node.
    pub units: Vec<f64>,
    /// The rows whose duals are wanted.
    pub priced: Vec<usize>,
    /// The family is linear, and these add what is not.
    pub curves: Vec<Curve>,
    /// Their unit is 1.
    pub integer: Vec<usize>,
}

#[derive(Clone)]
pub struct Stage {
    /// The incoming columns have the bounds that the model gives them.
    pub(super) lp: Bordered,
    pub(super) constant: f64,
    pub(super) places: Vec<Place>,
    /// The outcomes themselves, after any coarser versions of them.
    levels: Vec<Arc<Outcomes>>,
    /// Each random place before any outcome; and for each of the family's random numbers that
    /// reaches one, its index, the place's, and how it gets there.
    defaults: Vec<f64>,
    terms: Vec<(usize, usize, Move)>,
    pub(super) inputs: usize,
    /// The outgoing state and the decisions, and the priced rows: each variable with its unit.
    pub(super) reported: Vec<(usize, f64)>,
    pub(super) priced: Vec<(usize, f64)>,
    sources: Vec<(Place, usize)>,
    /// The variables whose bounds vary or cross.
    pub(super) bounded: Vec<usize>,
    pub(super) curves: Vec<Tangents>,
    pub(super) integer: Vec<usize>,
    /// The incoming columns to which every parent passes whole numbers, in a graph with integers.
    pub(super) passed_whole: Vec<usize>,
    pub(super) hull: Option<HullLayout>,
    with_hull: OnceLock<Box<Stage>>,
}

impl Stage {
    pub fn new(data: &StageData, states: usize, cost_unit: f64) -> Result<Self> {
        let StageData { family, probabilities, units, priced, curves, integer } = data;
        family.check()?;
        let distinct: std::collections::BTreeSet<_> = family.listed.iter().collect();
        require!(
            (2 * states..=distinct.len()).contains(&family.listed.len())
                && (probabilities.len(), units.len())
                    == (family.scenarios.len(), family.matrix.majors())
                && probabilities.iter().all(|p| (0.0..=1.0).contains(p))
                && units.iter().all(|unit| unit.is_normal() && *unit > 0.0)
                && priced.iter().all(|&row| row < family.matrix.width())
                && (family.cones.len(), family.hessian.count()) == (0, 0)
                && curves.iter().all(|curve| curve.is_sound(units.len()))
                && integer.iter().all(|&column| units.get(column) == Some(&1.0)),
            "the arrays of a stage do not fit together"
        );
        let mut slots = vec![None; family.base.len()];
        (0..).zip(&family.positions).for_each(|(slot, &position)| slots[position] = Some(slot));
        let Presolved { mut rows, mut moves, columns, row_of, sources } =
            Presolved::of(data, &slots, states, cost_unit);
        let tangents = |curve: &Curve| {
            let own = Tangents {
                shape: curve.shape,
                columns: curve.columns.iter().map(|&j| columns[j]).collect(),
                units: curve.columns.iter().map(|&j| units[j]).collect(),
                first_row: rows.majors(),
                first_entry: rows.count(),
            };
            (0..own.slots()).for_each(|_| rows.push_major(own.columns.iter().copied()));
            own
        };
        let curves = curves.iter().map(tangents).collect();
        let (vars, mut constant) = (rows.width() + rows.majors(), 0.0);
        let free = |side: f64| vec![side * f64::INFINITY; vars];
        let mut numbers = [vec![0.0; rows.count()], vec![0.0; rows.width()], free(-1.0), free(1.0)];
        let (mut places, mut defaults, mut terms) = (Vec::new(), Vec::new(), Vec::new());
        // A place's fixed numbers come before its random ones.
        moves.sort_by_key(|own| (own.place, slots[own.position]));
        for own in moves {
            let known = number_at(&mut numbers, &mut constant, own.place);
            let Some(slot) = slots[own.position] else {
                own.apply(family.base[own.position], known);
                continue;
            };
            if places.last() != Some(&own.place) {
                places.push(own.place);
                defaults.push(*known);
            }
            terms.push((slot, places.len() - 1, own));
        }
        numbers[1][states] = 1.0;
        let varies = |place: Place| places.binary_search(&place).is_ok();
        let is_watched = |&var: &usize| {
            numbers[2][var] > numbers[3][var]
                || varies(Place::Lower(var))
                || varies(Place::Upper(var))
        };
        let mut stage = Self {
            bounded: (0..vars).filter(is_watched).collect(),
            lp: Bordered::new(rows, numbers, states + 1),
            reported: family.listed[states..].iter().map(|&j| (columns[j], units[j])).collect(),
            priced: priced.iter().map(|&row| (row_of[row].0, row_of[row].1 * cost_unit)).collect(),
            inputs: family.positions.len(),
            levels: Vec::new(),
            integer: integer.iter().map(|&j| columns[j]).collect(),
            curves,
            passed_whole: Vec::new(),
            hull: None,
            with_hull: OnceLock::new(),
            constant,
            places,
            defaults,
            terms,
            sources,
        };
        let mut table = Vec::new();
        for member in 0..probabilities.len() {
            stage.append_outcome(&family.values[member * stage.inputs..], &mut table);
        }
        let outcomes = Outcomes::new(table, probabilities.clone());
        if stage.is_convex_in_outcome() && outcomes.table.iter().all(|number| number.is_finite()) {
            let counts = std::iter::successors(Some(1), |count| Some(4 * count));
            let counts =
                counts.take_while(|count| *count == 1 || CLUSTER_SIZE * count <= outcomes.len());
            stage.levels.extend(counts.map(|count| Arc::new(outcomes.clustered(count))));
        }
        stage.levels.push(Arc::new(outcomes));
        Ok(stage)
    }

    /// From the family's random numbers.
    pub(super) fn append_outcome(&self, inputs: &[f64], table: &mut Vec<f64>) {
        let start = table.len();
        table.extend(&self.defaults);
        for (input, place, own) in &self.terms {
            own.apply(inputs[*input], &mut table[start + place]);
        }
    }

    /// What a variable's lower bound stands for, or with a negative multiplier its upper one: the
    /// family's columns, and its rows after all of those.
    pub(super) fn sources(&self, var: usize, multiplier: f64) -> impl Iterator<Item = usize> {
        let place = if multiplier > 0.0 { Place::Lower(var) } else { Place::Upper(var) };
        let rest = &self.sources[self.sources.partition_point(|own| own.0 < place)..];
        rest.iter().take_while(move |own| own.0 == place).map(|own| own.1)
    }

    pub(super) fn states(&self) -> usize {
        self.lp.width - 1
    }

    pub(super) fn incoming(&self) -> std::ops::Range<usize> {
        self.lp.width..self.lp.width + self.states()
    }

    pub(super) fn has_cones(&self) -> bool {
        self.curves.iter().any(|curve| curve.shape != Shape::Square)
    }

    pub(super) fn has_integers(&self) -> bool {
        !(self.integer.is_empty() && self.passed_whole.is_empty())
    }

    /// Whether an incoming column with this value is a whole number by right, and so exact.
    pub(super) fn is_whole(&self, column: usize, x: f64) -> bool {
        x == x.round() && (self.passed_whole.contains(&column) || self.integer.contains(&column))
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
