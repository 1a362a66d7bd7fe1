//! Proofs that a problem has no solution, for a run that does not settle.

use parking_lot::Mutex;

use super::View;
use super::bound::{balance, terms};
use super::policy::Builder;
use crate::Result;
use crate::oracle::Kind;

/// No common decision within this many times the size of the present one counts as none at all.
const RADIUS: f64 = 1e5;

/// Whether the scenarios conflict. Projecting a common decision on each scenario's constraints,
/// and averaging, comes to rest where the projections pull equally in all directions. If they
/// still differ there, their normals separate the scenarios. It takes at most `rounds`.
pub fn conflict(view: View, rounds: u64) -> Result<bool> {
    let (sharing, weights) = (&*view.state.sharing, &view.now.weights);
    if separates(view, &view.now.y)? {
        return Ok(true);
    }
    let mut metric = vec![0.0; weights.len()];
    sharing.each(|s, _, shared, _| metric[shared] += sharing.masses()[s] * weights[shared]);
    let inner =
        |a: &[f64], b: &[f64]| -> f64 { (0..a.len()).map(|k| metric[k] * a[k] * b[k]).sum() };
    let mut x = view.residuals.consensus.clone();
    let (mut first, mut last, mut y) = (None, None::<(Vec<f64>, Vec<f64>)>, Vec::new());
    for _ in 0..rounds {
        let Some(projections) = project(view, &x)? else { return Ok(false) };
        y = projections;
        let pull: Vec<f64> = sharing.average(&y).iter().zip(&x).map(|(mean, x)| mean - x).collect();
        let mut apart = 0.0;
        sharing.each(|s, own, shared, _| {
            apart += sharing.masses()[s] * weights[shared] * (y[own] - x[shared]).powi(2)
        });
        let size = (inner(&x, &x) + inner(view.units, view.units)).sqrt();
        if apart.sqrt() <= 1e-8 * size || apart < 1e-4 * *first.get_or_insert(apart) {
            return Ok(false);
        }
        // By convexity, a decision that suits all is at least `apart / |pull|` away.
        if apart > RADIUS * size * (inner(&pull, &pull).sqrt() + 1e-11 * size) {
            return Ok(true);
        }
        if inner(&pull, &pull) < 1e-18 * apart {
            break;
        }
        // This is gradient descent, which the step of Barzilai and Borwein speeds up.
        let length = last.as_ref().map_or(1.0, |(step, before)| {
            let change: Vec<f64> =
                before.iter().zip(&pull).map(|(before, now)| before - now).collect();
            (inner(step, &change) / inner(&change, &change).max(f64::MIN_POSITIVE)).clamp(1.0, 1e3)
        });
        let step: Vec<f64> = pull.iter().map(|pull| length * pull).collect();
        x.iter_mut().zip(&step).for_each(|(x, step)| *x += step);
        last = Some((step, pull));
    }
    separates(view, &y)
}

/// Each scenario's nearest feasible point, or None unless the oracle proves them all nearest.
fn project(view: View, x: &[f64]) -> Result<Option<Vec<f64>>> {
    let sharing = &*view.state.sharing;
    // Only the weights' proportions matter, and the oracles do best at the size of the costs.
    let stiffest = view
        .now
        .weights
        .iter()
        .zip(view.units)
        .map(|(w, unit)| w * unit * unit / view.cost_unit)
        .fold(0.0, f64::max);
    let (scenarios, y): (Vec<usize>, _) =
        ((0..sharing.scenarios()).collect(), Mutex::new(Some(view.now.y.clone())));
    view.team.each(
        &scenarios,
        |scenario, call, _| {
            call.reset(scenario, Kind::Policy, 0.0, 1e-10);
            sharing.gather(scenario, x, &mut call.center);
            sharing.gather(scenario, &view.now.weights, &mut call.weight);
            call.weight.iter_mut().for_each(|weight| *weight *= 100.0 / stiffest);
            call.wanted = call.center.len();
        },
        |scenario, call, _| {
            let mut y = y.lock();
            match y
                .as_mut()
                .filter(|_| call.require_solved().is_ok() && call.answer.bound.is_finite())
            {
                Some(y) => y[sharing.span(scenario)].copy_from_slice(&call.answer.y),
                None => *y = None,
            }
            Ok(())
        },
    )?;
    Ok(y.into_inner())
}

/// Whether the disagreement d among the points `y` is a Farkas certificate: Σ mass·min d·y is
/// positive, though it is zero for any common decision.
fn separates(view: View, y: &[f64]) -> Result<bool> {
    let (sharing, now) = (&*view.state.sharing, view.now);
    let mean = sharing.average(y);
    let (mut d, mut largest) = (vec![0.0; y.len()], 0.0_f64);
    sharing.each(|_, own, shared, _| {
        d[own] = (y[own] - mean[shared]) * now.weights[shared].sqrt();
        largest = largest.max(d[own].abs());
    });
    let scenarios: Vec<usize> = (0..sharing.scenarios()).collect();
    // What has yet to die away can make a term -∞, so small entries are dropped.
    for cut in [1e-2, 1e-5] {
        let mut u = vec![0.0; d.len()];
        sharing.each(|_, own, shared, _| {
            u[own] = if d[own].abs() > cut * largest {
                d[own] * now.weights[shared].sqrt()
            } else {
                0.0
            };
        });
        balance(sharing, &mut u);
        let mut size = 0.0;
        sharing.each(|s, own, _, _| size += sharing.masses()[s] * (u[own] * y[own]).abs());
        if size == 0.0 {
            continue;
        }
        // The oracles' tolerances are set for multipliers of the size of the costs.
        let factor = view.cost_unit / size;
        let multipliers = |s: usize, into: &mut Vec<f64>| {
            into.extend(u[sharing.span(s)].iter().map(|u| factor * u))
        };
        let exact = View { accuracy: view.accuracy.min(1e-9), ..view };
        if terms(exact, &scenarios, 0.0, multipliers, |_| false)?.value > 1e-7 * factor * size {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether the expected cost falls for ever along a non-anticipative direction near `drift`.
/// That is a node vector.
pub fn ray(view: View, mut drift: Vec<f64>) -> Result<bool> {
    let units = view.units;
    let size = drift.iter().zip(units).fold(0.0, |size, (d, unit)| (d / unit).abs().max(size));
    if size == 0.0 {
        return Ok(false);
    }
    for (d, unit) in drift.iter_mut().zip(units) {
        *d = if (*d / unit).abs() > 1e-6 * size { *d / size } else { 0.0 };
    }
    let mut now = view.now.clone();
    now.weights = units.iter().map(|unit| view.cost_unit / (unit * unit)).collect();
    let (found, _) =
        Builder::default().follow(View { now: &now, ..view }, Kind::Ray, drift, f64::INFINITY)?;
    Ok(found.is_some_and(|ray| ray.objective < -1e-6 * ray.magnitude - 1e-9 * view.cost_unit))
}
