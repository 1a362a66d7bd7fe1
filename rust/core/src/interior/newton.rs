//! A block's part of Newton's equations, and of the direction that solves them.

use std::array::from_fn;

use super::block::{Block, Direction, SecondOrder, weighted};
use super::layout::Span;
use super::parameters::{CURVED_SHARE, NEIGHBOURHOOD, STEP_SHARE, WEIGHTS};
use super::{Program, second_order};
use crate::linalg::dense::{add, dot, larger, reduce, smaller};

/// Lengths, or weights, for the primal and for the dual part of a direction.
pub(super) type Pair = [f64; 2];

#[derive(Clone, Copy)]
pub(super) enum Target {
    /// No residuals, and no complementarity.
    Predictor,
    /// Mehrotra's corrector towards `mu`, whose second-order terms count by `share`.
    Corrector { mu: f64, share: f64 },
    /// Gondzio's, which brings the scalar products near `mu` after steps of these lengths.
    Centrality { mu: f64, lengths: Pair },
}

impl Block {
    /// Writes its part of the KKT matrix's diagonal.
    pub fn linearise(
        &mut self,
        program: &Program,
        span: &Span,
        regularisation: Pair,
        diagonal: &mut [f64],
    ) {
        let Self { s, z, scalings, .. } = self;
        let importance = program.importance.get(span.vars.clone()).unwrap_or_default();
        // Until the end, a row has the reciprocal of its compliance.
        diagonal.fill(0.0);
        for (ratio, (s, z)) in scalings[..self.scalars].iter_mut().zip(s.iter().zip(&*z)) {
            *ratio = z / s;
        }
        self.sides
            .iter()
            .zip(&*scalings)
            .for_each(|(side, ratio)| diagonal[side.var as usize] += ratio);
        self.equations.iter().for_each(|&var| diagonal[var] = f64::INFINITY);
        if self.has_columns {
            (0..)
                .zip(&mut *diagonal)
                .for_each(|(k, entry)| *entry += weighted(importance, k, regularisation[0]));
            if let Some(weight) = program.weight.get(span.vars.clone()) {
                add(diagonal, 1.0, weight);
            }
            return;
        }
        let (rows, own) = diagonal.split_at_mut(span.vars.len());
        own.fill(1.0);
        for cone in &mut self.curved {
            cone.linearise(&s[cone.slacks()], &z[cone.slacks()]);
            cone.rows
                .into_iter()
                .zip(cone.stiffness)
                .for_each(|(row, stiffness)| rows[row] = stiffness);
        }
        for cone in &mut self.second_order {
            let (slacks, w) = (cone.slacks.clone(), &mut scalings[cone.slacks.clone()]);
            cone.eta_squared = second_order::scaling(&s[slacks.clone()], &z[slacks], w);
            rows[cone.rows.clone()].fill(1.0 / cone.eta_squared);
            rows[cone.rows.start] *= split(w).1;
            own[cone.column - rows.len()] = 0.5 / cone.eta_squared;
        }
        for (k, (entry, compliance)) in rows.iter_mut().zip(&mut self.compliance).enumerate() {
            let own = 1.0 / *entry;
            (*entry, *compliance) = (
                -own - regularisation[1] / weighted(importance, k, 1.0),
                if own.is_finite() { own } else { 0.0 },
            );
        }
    }

    /// Writes its cones' entries of the KKT matrix, after [`linearise`](Self::linearise).
    pub fn combine_rows(&self, program: &Program, span: &Span, entries: &mut [f64]) {
        let first = span.vars.start - program.cost.len();
        let own = |row: usize| &program.entries[program.matrix.span(first + row)];
        entries.fill(0.0);
        for cone in &self.curved {
            let layout = &span.cones[cone.number];
            let mut slots = layout.slots.iter();
            for (m, part) in
                layout.rows.clone().map(|row| (cone.rows.iter().position(|&r| r == row), row))
            {
                for (entry, &slot) in own(part).iter().zip(&mut slots) {
                    for (row, mix) in cone.rows.into_iter().zip(cone.mixes) {
                        let place = layout.entry + (row - layout.rows.start) * layout.width;
                        entries[place + slot as usize] += m.map_or(0.0, |m| mix[m]) * entry;
                    }
                }
            }
        }
        for SecondOrder { is_rotated, number, rows, slacks, .. } in &self.second_order {
            let (layout, w) = (&span.cones[*number], &self.scalings[slacks.clone()]);
            let (head, mut tail) = entries[layout.entry..].split_at_mut(layout.width);
            let (lean, mut slots) = (split(w).0, layout.slots.iter());
            for (k, row) in rows.clone().enumerate() {
                let share = match k {
                    0 | 1 if *is_rotated => (1.0 + if k == 0 { -lean } else { lean } * w[1]) / 2.0,
                    0 => 1.0,
                    _ => -lean * w[k],
                };
                own(row)
                    .iter()
                    .zip(&mut slots)
                    .for_each(|(entry, &slot)| head[slot as usize] += share * entry);
                if k > 0 {
                    let to;
                    (to, tail) = tail.split_at_mut(own(row).len() + 1);
                    to[..own(row).len()].copy_from_slice(own(row));
                    to[own(row).len()] = w[k];
                    // A rotated cone's first two rows have one pattern.
                    let first = if k == 1 && *is_rotated { own(row - 1) } else { &[] };
                    to.iter_mut().zip(first).for_each(|(to, first)| *to = (first - *to) / 2.0);
                }
            }
        }
    }

    /// Writes its part of the right-hand side. Only the predictor's has the residuals.
    pub fn aim(&mut self, target: Target, rhs: &mut [f64]) {
        let Self {
            s, z, scalings, residuals, direction, correction, compliance, importance, ..
        } = self;
        let (scalars, is_predictor) = (self.scalars, matches!(target, Target::Predictor));
        // Until the solve, the correction's `dz` holds what it would be if the scalar slacks stayed,
        // and its `step` the rows' changes if their multipliers stayed.
        let Direction { step: force, ds: rho, dz: aims } = correction;
        let [s_, z_, ds, dz] = [&*s, &*z, &direction.ds, &direction.dz].map(|v| &v[..scalars]);
        let own = &mut aims[..scalars];
        match target {
            Target::Predictor => (0..scalars).for_each(|k| own[k] = -z_[k]),
            Target::Corrector { mu, share } => (0..scalars).for_each(|k| {
                own[k] = (weighted(importance, k, mu) - share * ds[k] * dz[k]) / s_[k]
            }),
            Target::Centrality { mu, lengths } => (0..scalars).for_each(|k| {
                let product = (s_[k] + lengths[0] * ds[k]) * (z_[k] + lengths[1] * dz[k]);
                let mu = weighted(importance, k, mu);
                let (least, most) = (mu / NEIGHBOURHOOD, mu * NEIGHBOURHOOD);
                own[k] = larger(smaller(larger(product, least), most) - product, -most) / s_[k];
            }),
        }
        rhs.fill(0.0);
        let kept = f64::from(is_predictor);
        for (k, (var, sign)) in self.sides.iter().map(|side| side.parts()).enumerate() {
            rhs[var] += sign
                * if is_predictor {
                    aims[k] - scalings[k] * self.side_residuals[k]
                } else {
                    aims[k]
                };
        }
        for cone in &self.curved {
            for (k, slopes) in cone.slacks().zip(cone.slopes) {
                (0..3).for_each(|m| rhs[cone.rows[m]] += slopes[m] * aims[k]);
            }
        }
        for ((rhs, force), compliance) in rhs.iter_mut().zip(force).zip(&*compliance) {
            *force = *rhs * compliance;
            *rhs = *force;
        }
        if is_predictor && self.curved.is_empty() && self.second_order.is_empty() {
            add(&mut rhs[..residuals.len()], -1.0, residuals);
        }
        for cone in self.curved.iter().filter(|_| is_predictor) {
            for (row, mix) in cone.rows.into_iter().zip(cone.mixes) {
                rhs[row] -= (0..3).map(|m| mix[m] * residuals[cone.rows[m]]).sum::<f64>();
            }
        }
        for SecondOrder { rows, slacks, .. } in &self.second_order {
            let [w, s, z] = [&*scalings, s, z].map(|all| &all[slacks.clone()]);
            let (rho, spare) = (&mut rho[slacks.clone()], &mut aims[slacks.clone()]);
            match target {
                Target::Predictor => rho.copy_from_slice(s),
                Target::Corrector { mu, share } => {
                    rho.iter_mut()
                        .zip(&direction.ds[slacks.clone()])
                        .for_each(|(rho, ds)| *rho = share * ds);
                    spare.copy_from_slice(&direction.dz[slacks.clone()]);
                    second_order::correct(w, z, rho, spare, weighted(importance, slacks.start, mu))
                }
                Target::Centrality { .. } => rho.fill(0.0),
            }
            let (own, lean, residuals) =
                (&mut rhs[rows.clone()], split(w).0, &residuals[rows.clone()]);
            rho[0] -= lean * dot(&w[1..], &rho[1..]);
            (0..own.len()).for_each(|k| own[k] = -kept * residuals[k] - rho[k]);
            own[0] += kept * lean * dot(&w[1..], &residuals[1..]);
        }
    }

    /// Completes the correction from its part of the KKT system's solution, which it spoils.
    pub fn recover(&mut self, target: Target, changes: &mut [f64]) {
        let Self { scalings, compliance, has_columns, .. } = self;
        let Direction { step, ds, dz } = &mut self.correction;
        if *has_columns {
            step.copy_from_slice(changes);
        }
        // The rows' changes follow from their multipliers', which keeps the products accurate.
        for ((change, step), compliance) in changes.iter_mut().zip(&mut *step).zip(&*compliance) {
            (*change, *step) = (*step + compliance * *change, *change);
        }
        for (ds, (var, sign)) in ds.iter_mut().zip(self.sides.iter().map(|side| side.parts())) {
            *ds = sign * changes[var];
        }
        if let Target::Predictor = target {
            add(&mut ds[..self.sides.len()], 1.0, &self.side_residuals);
        }
        for cone in &self.curved {
            let changes = cone.rows.map(|row| changes[row]);
            cone.slacks().zip(cone.slopes).for_each(|(k, slopes)| ds[k] = dot(&slopes, &changes));
        }
        for (dz, (ds, ratio)) in dz[..self.scalars].iter_mut().zip(ds.iter().zip(&*scalings)) {
            *dz -= ratio * ds;
        }
        for SecondOrder { rows, slacks, column, .. } in &self.second_order {
            let (w, head) = (&scalings[slacks.clone()], rows.start);
            let (ds, dz, lean) = (&mut ds[slacks.clone()], &mut dz[slacks.clone()], split(w).0);
            for k in 1..w.len() {
                ds[k] = changes[head + k] - w[k] * step[*column] - ds[k];
                dz[k] = lean * w[k] * step[head] - step[head + k];
            }
            ds[0] = changes[head] - ds[0] + lean * dot(&w[1..], &ds[1..]);
            dz[0] = -step[head];
        }
    }

    pub fn correct(&mut self, [primal, dual]: Pair) {
        if [primal, dual] == [0.0; 2] {
            return;
        }
        let (to, from) = (&mut self.direction, &self.correction);
        add(&mut to.step, if self.has_columns { primal } else { dual }, &from.step);
        add(&mut to.ds, primal, &from.ds);
        add(&mut to.dz, dual, &from.dz);
    }

    /// The reciprocals of the longest primal and dual steps that the cones allow.
    pub fn blockage(&self) -> Pair {
        let Direction { ds, dz, .. } = &self.direction;
        let mut most = [(&self.s, ds), (&self.z, dz)].map(|(v, d)| {
            let cones = self.second_order.iter().map(|cone| cone.slacks.clone());
            let cones = cones.map(|own| second_order::blockage(&v[own.clone()], &d[own]));
            cones.fold(reduce(&v[..self.scalars], d, |v, d| -d / v, larger), larger)
        });
        for k in self.curved.iter().flat_map(|cone| [cone.first, cone.first + 1]) {
            most[0] = larger(most[0], -ds[k] / self.s[k] / CURVED_SHARE);
        }
        most
    }

    /// The same without cones, if the correction were added with each of the `WEIGHTS`.
    pub fn blockages(&self) -> [[f64; WEIGHTS.len()]; 2] {
        let (old, new) = (&self.direction, &self.correction);
        [(&self.s, &old.ds, &new.ds), (&self.z, &old.dz, &new.dz)].map(|(v, old, new)| {
            // With less, any step is a full one.
            let (mut most, mut least) = ([STEP_SHARE.0; WEIGHTS.len()], STEP_SHARE.0);
            for (v, (old, new)) in v.iter().zip(old.iter().zip(new)) {
                if smaller(*old, old + new) < -least * v {
                    let per = -1.0 / v;
                    most = from_fn(|k| larger(most[k], (old + WEIGHTS[k] * new) * per));
                    least = most.into_iter().fold(f64::INFINITY, smaller);
                }
            }
            most
        })
    }

    /// What the complementarity gains by a primal step, by a dual one, and by their product.
    pub fn products(&self) -> [f64; 3] {
        let Direction { ds, dz, .. } = &self.direction;
        [dot(ds, &self.z), dot(&self.s, dz), dot(ds, dz)]
    }

    pub fn advance(&mut self, [primal, dual]: Pair) {
        let Direction { step, ds, dz } = &self.direction;
        add(&mut self.s, primal, ds);
        add(&mut self.z, dual, dz);
        match self.has_columns {
            true => add(&mut self.values, primal, step),
            false => {
                self.equations.iter().for_each(|&row| self.multipliers[row] += dual * step[row])
            }
        }
    }
}

/// W² is block diagonal once the tail, times w and the first of these, is taken from the head.
/// The head's entry is then η² over the second.
fn split(w: &[f64]) -> (f64, f64) {
    let spread = 2.0 * w[0] * w[0] - 1.0;
    (2.0 * w[0] / spread, spread)
}
