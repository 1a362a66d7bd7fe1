//! Proofs that a problem has no solution, for a run that does not settle.

use super::View;
use super::bound::{balance, terms};
use super::policy::Builder;
use crate::Result;
use crate::oracle::Kind;

/// Whether the scenarios conflict. Their lasting disagreement d, with zero average, is then a
/// Farkas certificate: Σ mass·min d·y is positive, though it is zero for any common decision.
pub fn conflict(view: View) -> Result<bool> {
    let (sharing, now) = (&*view.state.sharing, view.now);
    let (mut d, mut largest) = (vec![0.0; now.y.len()], 0.0_f64);
    sharing.each(|_, own, shared, _| {
        d[own] = (now.y[own] - view.residuals.consensus[shared]) * now.weights[shared].sqrt();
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
        sharing.each(|s, own, _, _| size += sharing.masses()[s] * (u[own] * now.y[own]).abs());
        if size == 0.0 {
            continue;
        }
        // The oracles' tolerances are set for multipliers of the size of the costs.
        let factor = view.cost_unit.max(view.residuals.objective.abs()) / size;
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
