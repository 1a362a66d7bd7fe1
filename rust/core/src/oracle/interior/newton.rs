//! Newton's equations at a point: their factor, and the direction towards a target.

use super::iterate::{Iterate, SecondOrder, Side};
use super::layout::Layout;
use super::parameters::CURVED_SHARE;
use super::second_order;
use crate::linalg::dense::{add, dot, larger, reduce};
use crate::linalg::{Factor, Kkt};
use crate::oracle::scaled::Scaled;

/// Vectors by variable have the second-order cones' own columns between the columns and the rows.
#[derive(Default)]
pub(super) struct Newton {
    pub ds: Vec<f64>,
    pub dz: Vec<f64>,
    /// Of the columns, and of the rows.
    pub regularisation: (f64, f64),
    factor: Factor,
    entries: Vec<f64>,
    diagonal: Vec<f64>,
    /// By variable: the change in its value for a unit of its multiplier, and the force on it.
    compliance: Vec<f64>,
    force: Vec<f64>,
    residual: Vec<f64>,
    direction: Vec<f64>,
    /// By slack: the second-order cones' scalings.
    scalings: Vec<f64>,
    zeros: Vec<f64>,
    scratch: Vec<f64>,
}

impl Newton {
    pub fn factorise(&mut self, call: &Scaled, layout: &Layout, point: &mut Iterate) {
        let (own, wide) = (&call.programs.matrix, &layout.matrix);
        let (n, width, vars) = (own.width(), wide.width(), wide.width() + wide.majors());
        let Self {
            force, residual, direction, zeros, scratch, diagonal, compliance, entries, ..
        } = self;
        for vector in [force, residual, direction, &mut *zeros, scratch, &mut *diagonal] {
            vector.resize(vars, 0.0);
        }
        self.scalings.resize(point.s.len(), 0.0);
        let linear = own.count()
            - (call.programs.linear_rows()..own.majors())
                .map(|row| own.major(row).len())
                .sum::<usize>();
        entries.clear();
        entries.extend(&call.numbers.matrix[..linear]);
        entries.resize(wide.count(), 0.0);
        // Writes a combination of the program's rows into a row of the KKT matrix.
        let mut combine = |row: usize, parts: &mut dyn Iterator<Item = (usize, f64)>, last: f64| {
            parts.for_each(|(part, share)| own.add_to(part, call.numbers.matrix, share, zeros));
            for (&j, entry) in wide.major(row).iter().zip(&mut entries[wide.span(row)]) {
                *entry =
                    if (j as usize) < n { std::mem::take(&mut zeros[j as usize]) } else { last };
            }
        };
        // For now these are the reciprocals.
        compliance.clear();
        compliance.resize(vars, 0.0);
        compliance[n..width].fill(1.0);
        for (side, (s, z)) in point.sides.iter().zip(point.s.iter().zip(&point.z)) {
            compliance[side.var + if side.var < n { 0 } else { width - n }] += z / s;
        }
        point.equations.iter().for_each(|row| compliance[width + row] = f64::INFINITY);
        for cone in &mut point.curved {
            cone.linearise(&point.s[cone.slacks()], &point.z[cone.slacks()]);
            for ((row, mix), stiffness) in cone.rows.into_iter().zip(cone.mixes).zip(cone.stiffness)
            {
                combine(row, &mut cone.rows.into_iter().zip(mix), 0.0);
                compliance[width + row] = stiffness;
            }
        }
        for cone in &mut point.second_order {
            let (slacks, head) = (cone.slacks.clone(), cone.rows.start);
            let w = &mut self.scalings[slacks.clone()];
            cone.eta_squared = second_order::scaling(&point.s[slacks.clone()], &point.z[slacks], w);
            let (lean, spread) = split(w);
            let share = |k: usize| match k {
                0 | 1 if cone.is_rotated => (1.0 + if k == 0 { -lean } else { lean } * w[1]) / 2.0,
                0 => 1.0,
                _ => -lean * w[k],
            };
            combine(head, &mut (0..w.len()).map(|k| (head + k, share(k))), 0.0);
            for (k, &entry) in w.iter().enumerate().skip(1) {
                match k == 1 && cone.is_rotated {
                    true => {
                        combine(head + 1, &mut [(head, 0.5), (head + 1, -0.5)].into_iter(), entry)
                    }
                    false => combine(head + k, &mut std::iter::once((head + k, 1.0)), entry),
                }
            }
            compliance[width..][cone.rows.clone()].fill(1.0 / cone.eta_squared);
            compliance[width + head] *= spread;
            compliance[cone.column] = 0.5 / cone.eta_squared;
        }
        diagonal[..width].copy_from_slice(&compliance[..width]);
        for (j, entry) in diagonal[..n].iter_mut().enumerate() {
            let is_fixed = call.lower[j] == call.upper[j];
            *entry += if is_fixed { f64::INFINITY } else { call.weight[j] + self.regularisation.0 };
        }
        for (entry, compliance) in diagonal.iter_mut().zip(compliance).skip(width) {
            *compliance = 1.0 / *compliance;
            *entry = -*compliance - self.regularisation.1;
        }
        self.factor.compute(
            Kkt { matrix: entries, ..call.kkt() },
            &layout.analysis,
            diagonal,
            zeros,
        );
    }

    /// With a `target` for the complementarity this is Mehrotra's corrector to the present
    /// direction, whose second-order terms count by `share`. Without one it is the predictor.
    pub fn solve(&mut self, layout: &Layout, point: &Iterate, target: Option<(f64, f64)>) {
        let (n, width) = (point.gradient.len(), layout.matrix.width());
        let Self { ds, dz, force, residual, direction, compliance, scalings, .. } = self;
        let Iterate { s, z, row_residuals, .. } = point;
        ds.resize(s.len(), 0.0);
        dz.resize(s.len(), 0.0);
        // Until the solve, `dz` holds what it would be if the scalar slacks stayed.
        for ((dz, ds), (s, z)) in dz.iter_mut().zip(&*ds).zip(s.iter().zip(z)).take(point.scalars) {
            *dz = target.map_or(0.0, |(mu, share)| (mu - share * ds * *dz) / s) - z;
        }
        force.fill(0.0);
        let place = |var: usize| var + if var < n { 0 } else { width - n };
        for (k, &Side { var, sign, .. }) in point.sides.iter().enumerate() {
            force[place(var)] += sign * (z[k] / s[k] * point.side_residuals[k] - dz[k]);
        }
        for cone in &point.curved {
            for (k, slopes) in cone.slacks().zip(cone.slopes) {
                (0..3).for_each(|m| force[width + cone.rows[m]] -= slopes[m] * dz[k]);
            }
        }
        for (force, &compliance) in force.iter_mut().zip(&*compliance).skip(width) {
            *force = if compliance.is_finite() { *force * compliance } else { 0.0 };
        }
        residual.copy_from_slice(force);
        add(&mut residual[..n], 1.0, &point.gradient);
        point.equations.iter().for_each(|&row| residual[width + row] = row_residuals[row]);
        for cone in &point.curved {
            for (row, mix) in cone.rows.into_iter().zip(cone.mixes) {
                residual[width + row] +=
                    (0..3).map(|m| mix[m] * row_residuals[cone.rows[m]]).sum::<f64>();
            }
        }
        for SecondOrder { rows, slacks, .. } in &point.second_order {
            let [w, s, z] = [&*scalings, s, z].map(|all| &all[slacks.clone()]);
            let (rho, dz) = (&mut ds[slacks.clone()], &mut dz[slacks.clone()]);
            match target {
                Some((mu, share)) => {
                    rho.iter_mut().for_each(|ds| *ds *= share);
                    second_order::correct(w, [s, z], rho, dz, mu)
                }
                None => rho.copy_from_slice(s),
            }
            let own = &mut residual[width..][rows.clone()];
            own.copy_from_slice(&row_residuals[rows.clone()]);
            rho[0] -= split(w).0 * dot(&w[1..], &rho[1..]);
            own[0] -= split(w).0 * dot(&w[1..], &own[1..]);
            add(own, 1.0, rho);
        }
        self.factor.solve(&layout.analysis, residual, direction, &mut self.scratch);

        // The rows' changes follow from their multipliers', which keeps the products accurate.
        let change = |k: usize| {
            if k < width { direction[k] } else { compliance[k] * direction[k] - force[k] }
        };
        for (k, &Side { var, sign, .. }) in point.sides.iter().enumerate() {
            ds[k] = sign * change(place(var)) + point.side_residuals[k];
        }
        for cone in &point.curved {
            let changes = cone.rows.map(|row| change(width + row));
            cone.slacks().zip(cone.slopes).for_each(|(k, slopes)| ds[k] = dot(&slopes, &changes));
        }
        (0..point.scalars).for_each(|k| dz[k] -= z[k] / s[k] * ds[k]);
        for SecondOrder { rows, slacks, column, .. } in &point.second_order {
            let (w, head) = (&scalings[slacks.clone()], width + rows.start);
            let (ds, dz, lean) = (&mut ds[slacks.clone()], &mut dz[slacks.clone()], split(w).0);
            for k in 1..w.len() {
                ds[k] = change(head + k) - w[k] * direction[*column] - ds[k];
                dz[k] = lean * w[k] * direction[head] - direction[head + k];
            }
            ds[0] = change(head) - ds[0] + lean * dot(&w[1..], &ds[1..]);
            dz[0] = -direction[head];
        }
    }

    /// The reciprocal of the longest step that the cones allow.
    pub fn blockage(&self, point: &Iterate) -> f64 {
        let mut most = 0.0;
        for (v, d) in [(&point.s, &self.ds), (&point.z, &self.dz)] {
            most = larger(most, reduce(&v[..point.scalars], d, |v, d| -d / v, larger));
            for SecondOrder { slacks, .. } in &point.second_order {
                most = larger(most, second_order::blockage(&v[slacks.clone()], &d[slacks.clone()]));
            }
        }
        let arguments = point.curved.iter().flat_map(|cone| [cone.first, cone.first + 1]);
        arguments.fold(most, |most, k| larger(most, -self.ds[k] / point.s[k] / CURVED_SHARE))
    }

    pub fn advance(&self, layout: &Layout, point: &mut Iterate, length: f64) {
        let (n, width) = (point.gradient.len(), layout.matrix.width());
        add(&mut point.values[..n], length, &self.direction);
        add(&mut point.s, length, &self.ds);
        add(&mut point.z, length, &self.dz);
        for &row in &point.equations {
            point.multipliers[n + row] += length * self.direction[width + row];
        }
    }
}

/// W² is block diagonal once the tail, times w and the first of these, is taken from the head.
/// The head's entry is then η² over the second.
fn split(w: &[f64]) -> (f64, f64) {
    let spread = 2.0 * w[0] * w[0] - 1.0;
    (2.0 * w[0] / spread, spread)
}
