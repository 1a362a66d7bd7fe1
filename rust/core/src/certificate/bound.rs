//! The Lagrangian bound Σ mass·min(f(y) + u·y), valid for any multipliers u whose average is
//! zero in every bundle.

use parking_lot::Mutex;

use super::View;
use super::forecast::{Forecast, growing, spread};
use crate::Result;
use crate::model::Sharing;
use crate::oracle::{Kind, Outcome};

/// The share of a bundle that absorbs its imbalance in a quick bound.
const ABSORBING: f64 = 0.01;

#[derive(Default)]
pub(super) struct Bounder {
    turn: usize,
    /// Whether a full bound has been infinite.
    wary: bool,
    /// The scenario that made it so, which is asked first the next time.
    culprit: Option<usize>,
}

impl Bounder {
    /// Each step already proved its scenario's term, for the multiplier that is its slope.
    /// The slopes' averages are not quite zero; a few scenarios absorb that, and only they
    /// are solved again. Returns the bound and the work.
    pub fn quick(&mut self, view: View) -> Result<(f64, f64)> {
        let (sharing, now) = (&*view.state.sharing, view.now);
        let (tree, masses) = (&sharing.tree, sharing.masses());
        let mut absorbs: Vec<bool> = now.bounds.iter().map(|bound| !bound.is_finite()).collect();
        if absorbs.iter().filter(|&&absorbs| absorbs).count() > absorbs.len() / 2 {
            return Ok((f64::NEG_INFINITY, 0.0));
        }
        self.turn += 1;
        let unbalanced =
            |&node: &usize| view.residuals.imbalance[sharing.node(node)].iter().any(|&m| m != 0.0);
        let mass_of = |node: usize, absorbs: &[bool]| -> f64 {
            tree.bundle(node).iter().filter(|&&s| absorbs[s]).map(|&s| masses[s]).sum()
        };
        for node in (0..tree.node_count()).rev().filter(unbalanced) {
            let (bundle, mut held) = (tree.bundle(node), mass_of(node, &absorbs));
            let mean = sharing.node_mass(node) / bundle.len() as f64;
            // A prime stride spreads the choice over the bundle.
            let turns =
                (0..bundle.len()).map(|k| bundle[(self.turn * 104_729 + k * 7919) % bundle.len()]);
            for scenario in turns.chain(bundle.iter().copied()).filter(|&s| masses[s] >= 0.5 * mean)
            {
                if held >= sharing.node_mass(node) * ABSORBING {
                    break;
                }
                if !std::mem::replace(&mut absorbs[scenario], true) {
                    held += masses[scenario];
                }
            }
        }
        let mut burden = vec![0.0; sharing.node_length()];
        for node in (0..tree.node_count()).filter(unbalanced) {
            let factor = sharing.node_mass(node) / mass_of(node, &absorbs);
            sharing.node(node).for_each(|k| burden[k] = factor * view.residuals.imbalance[k]);
        }
        let chosen: Vec<usize> = (0..absorbs.len()).filter(|&s| absorbs[s]).collect();
        let multipliers = |scenario: usize, u: &mut Vec<f64>| {
            sharing.gather(scenario, &burden, u);
            u.iter_mut()
                .zip(&now.slope[sharing.span(scenario)])
                .for_each(|(u, slope)| *u = slope - *u);
        };
        let sum = terms(view, &chosen, 1.0, multipliers, |_| false)?;
        let proved: f64 =
            (0..absorbs.len()).filter(|&s| !absorbs[s]).map(|s| masses[s] * now.bounds[s]).sum();
        Ok((sum.value + proved, sum.work))
    }

    /// Solves every scenario. The best multipliers often lie on the edge of those for which a
    /// scenario is bounded, so after one failure they are drawn in towards zero.
    pub fn full(&mut self, view: View, tol: f64, goal: f64) -> Result<(f64, f64)> {
        let sharing = &*view.state.sharing;
        let mut u = view.now.slope.clone();
        self.turn += 1;
        if self.wary {
            balance(sharing, &mut u);
        } else {
            sharing.each(|_, own, shared, _| u[own] -= view.residuals.imbalance[shared]);
        }
        if self.wary {
            let shrink = (tol * [0.25, 4.0, 0.02][self.turn % 3]).min(0.5);
            u.iter_mut().for_each(|u| *u *= 1.0 - shrink);
        }
        let mut scenarios = spread(sharing.scenarios(), self.turn);
        scenarios.sort_by_key(|&s| Some(s) != self.culprit);
        // A scenario's latest answer is feasible, so its term can only be lower than this.
        let ceiling = |s: usize| {
            let priced: f64 = sharing.span(s).map(|own| u[own] * view.now.y[own]).sum();
            view.state.cost_scale(s) * view.now.costs[s] + priced
        };
        let room = scenarios.iter().map(|&s| sharing.masses()[s] * ceiling(s)).sum::<f64>() - goal;
        let mut forecast = Forecast::default();
        let hopeless = |found: &[(usize, f64)]| {
            found.iter().for_each(|&(s, term)| forecast.add(view, s, ceiling(s) - term));
            forecast.passes(room)
        };
        let sum =
            terms(view, &scenarios, 1.0, |s, into| into.extend(&u[sharing.span(s)]), hopeless)?;
        self.culprit = sum.culprit.or(self.culprit);
        self.wary |= self.culprit.is_some();
        Ok((sum.value, sum.work))
    }
}

/// Makes each bundle's average zero by scaling down the side that is too heavy. No multiplier
/// then changes sign or grows.
pub(super) fn balance(sharing: &Sharing, u: &mut [f64]) {
    let mut sides = vec![[0.0; 2]; sharing.node_length()];
    sharing.each(|_, own, shared, share| {
        sides[shared][usize::from(u[own] > 0.0)] += share * u[own].abs()
    });
    sharing.each(|_, own, shared, _| {
        let side = usize::from(u[own] > 0.0);
        let (this, other) = (sides[shared][side], sides[shared][1 - side]);
        u[own] *= if this > other { other / this } else { 1.0 };
    });
}

pub(super) struct Sum {
    pub value: f64,
    pub work: f64,
    /// A scenario whose term is -∞.
    culprit: Option<usize>,
}

/// These scenarios' part of the bound, with their costs multiplied by `scale`.
/// It is -∞ once `hopeless` says so of the latest terms.
pub(super) fn terms(
    view: View,
    scenarios: &[usize],
    scale: f64,
    multipliers: impl Fn(usize, &mut Vec<f64>) + Sync,
    mut hopeless: impl FnMut(&[(usize, f64)]) -> bool,
) -> Result<Sum> {
    let mut sum = Sum { value: 0.0, work: 0.0, culprit: None };
    let mut left = scenarios.len();
    for piece in growing(scenarios, view.team.breadth()) {
        let answers = Mutex::new(vec![(0.0, 0.0); piece.len()]);
        view.team.each(
            piece,
            |place, call, _| {
                let scenario = piece[place];
                call.reset(
                    scenario,
                    Kind::Bound,
                    scale * view.state.cost_scale(scenario),
                    view.accuracy,
                );
                multipliers(scenario, &mut call.linear);
            },
            |place, call, _| {
                let solved =
                    call.answer.outcome == Outcome::Solved && call.answer.bound.is_finite();
                let bound = if solved { call.answer.bound } else { f64::NEG_INFINITY };
                answers.lock()[place] = (bound, call.answer.work);
                Ok(())
            },
        )?;
        let answers = answers.into_inner();
        for (&scenario, &(bound, work)) in piece.iter().zip(&answers) {
            sum.value += view.state.sharing.masses()[scenario] * bound;
            sum.work += work;
            sum.culprit = sum.culprit.or((!bound.is_finite()).then_some(scenario));
        }
        left -= piece.len();
        let found: Vec<(usize, f64)> =
            piece.iter().zip(answers).map(|(&s, answer)| (s, answer.0)).collect();
        if sum.culprit.is_some() || (left > 0 && hopeless(&found)) {
            sum.value = f64::NEG_INFINITY;
            break;
        }
    }
    Ok(sum)
}
