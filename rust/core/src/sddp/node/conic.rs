//! A curved program whose tangents converge too slowly goes to the native oracle. That gives the
//! decision, and the tangents there give the linear program whose duals make the cut.

use super::{Context, Node, Workspace};
use crate::Result;
use crate::linalg::Pattern;
use crate::model::{Cone, Family};
use crate::oracle::{Call, Kind, Native, Oracle};
use crate::sddp::parameters::{ACCURACY, ORACLE_SPREAD, WIDEST_RANGE};
use crate::sddp::stage::{Shape, Stage};

impl Node {
    /// The columns' values at the optimum under the cuts that are rows, if the oracle finds it.
    pub(super) fn ask_oracle(
        &self,
        stage: &Stage,
        cx: Context,
        space: &mut Workspace,
    ) -> Result<Option<Vec<f64>>> {
        let Some(family) = self.family(stage)? else { return Ok(None) };
        let mut calls = [Call::default()];
        calls[0].reset(0, Kind::Step, 1.0, ACCURACY);
        calls[0].wanted = family.listed.len();
        space.scratch.work += 100_000 + 200 * family.base.len();
        Native::new(&[family], 1, true)?.solve(0, &mut calls, cx.stop)?;
        let [call] = calls;
        space.scratch.work += call.answer.work as usize;
        space.fallbacks += 1;
        Ok(call.require_solved().is_ok().then_some(call.answer.y))
    }

    /// One on either side of the point, since a lone tangent leaves a flat direction.
    pub(super) fn take_tangents_at(&mut self, stage: &Stage, point: &[f64], space: &mut Workspace) {
        let (mut moved, mut row) = (point.to_vec(), Vec::new());
        self.rounds += 1;
        for (k, curve) in stage.curves.iter().enumerate() {
            let last = curve.columns[curve.columns.len() - 1];
            let inner = if curve.shape == Shape::Exponential { last } else { curve.columns[0] };
            let outer = if curve.shape == Shape::Exponential { curve.columns[0] } else { last };
            let step = ORACLE_SPREAD * (point[outer].abs() + ORACLE_SPREAD);
            let way = if curve.shape == Shape::Exponential { 1.0 } else { point[outer].signum() };
            for (out, down) in [(step, 0.0), (0.0, 2.0 * ORACLE_SPREAD)] {
                (moved[outer], moved[inner]) =
                    (point[outer] + way * out, point[inner] * (1.0 - down));
                if let Some((side, place)) =
                    curve.cutting(&moved, (self.places[k], WIDEST_RANGE), &mut row)
                {
                    self.hold_tangent(stage, curve, &row, side, space);
                    self.places[k] = place;
                }
            }
            (moved[outer], moved[inner]) = (point[outer], point[inner]);
        }
    }

    /// With the curves in place of their tangents. None if the oracle lacks one of their shapes.
    fn family(&self, stage: &Stage) -> Result<Option<Family>> {
        let (lp, n) = (self.lp.whole()?, self.lp.cost.len());
        let tangents = stage.curves[0].first_row..stage.curves[0].first_row + self.tangents.len();
        let (mut rows, mut entries) = (Pattern::empty(n), Vec::new());
        let (mut lower, mut upper) = (Vec::new(), Vec::new());
        for row in (0..lp.rows.majors()).filter(|row| !tangents.contains(row)) {
            let places = || lp.rows.span(row).filter(|&place| lp.entries[place] != 0.0);
            rows.push_major(places().map(|place| lp.rows.index(place)));
            entries.extend(places().map(|place| lp.entries[place]));
            lower.push(lp.lower[n + row]);
            upper.push(lp.upper[n + row]);
        }
        let (mut cones, mut squares, mut cost) = (Vec::new(), vec![0.0; n], lp.cost.clone());
        for curve in &stage.curves {
            let (c, u) = (&curve.columns, &curve.units);
            let mut push = |terms: &[(usize, f64)]| {
                rows.push_major(terms.iter().map(|&(k, _)| c[k]));
                entries.extend(terms.iter().map(|&(k, factor)| factor * u[k]));
                lower.push(0.0);
                upper.push(f64::INFINITY);
            };
            match curve.shape {
                Shape::Square => {
                    squares[c[1]] += 2.0 * std::mem::take(&mut cost[c[0]]) * u[1] * u[1] / u[0]
                }
                Shape::Power(0.5) => {
                    [&[(0, 1.0), (1, 1.0)][..], &[(0, 1.0), (1, -1.0)], &[(2, 2.0)]]
                        .into_iter()
                        .for_each(push);
                    cones.push(Cone::SecondOrder(3));
                }
                Shape::Semidefinite => return Ok(None),
                Shape::Power(_) | Shape::Exponential => {
                    (0..3).for_each(|k| push(&[(k, 1.0)]));
                    cones.push(match curve.shape {
                        Shape::Power(share) => Cone::Power(share),
                        _ => Cone::Exponential(0.0),
                    });
                }
            }
        }
        let (matrix, sources) = rows.transposed();
        let entries: Vec<_> = sources.iter().map(|&source| entries[source as usize]).collect();
        let mut hessian = Pattern::empty(n);
        (0..n).for_each(|j| hessian.push_major((squares[j] != 0.0).then_some(j).into_iter()));
        squares.retain(|square| *square != 0.0);
        let parts =
            [&cost[..], &[0.0], &squares, &entries, &lower, &upper, &lp.lower[..n], &lp.upper[..n]];
        Ok(Some(Family {
            base: parts.concat(),
            listed: (0..n).collect(),
            scenarios: vec![0],
            unlikely: Vec::new(),
            stages: Vec::new(),
            positions: Vec::new(),
            values: Vec::new(),
            matrix,
            hessian,
            cones,
        }))
    }
}
