//! What a policy costs: exactly, on the whole tree, or else on fresh paths.
//!
//! A path's cost varies mostly by luck, which the cuts foresee. At each state, the mean of the
//! children's optima less the cuts' estimate is the *Bellman residual*. The policy's mean cost is
//! the root's estimate plus the mean discounted sum of those along its paths. That sum varies only
//! as much as the cuts are wrong, but each term takes a solve for every outcome.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use rayon::prelude::*;

use super::graph::ROOT;
use super::node::Context;
use super::parameters::{CUT_GAIN, MOST_TRIALS, ROULETTE, WALK_DEPTHS, WALK_STACK};
use super::policy::{Follower, Policy};
use super::worker::Trial;
use crate::error::require;
use crate::runtime::panic_error;
use crate::{Error, Result};

#[derive(Clone, Copy)]
pub struct Estimate {
    /// Infinite if the policy reaches a state from which it cannot go on.
    pub objective: f64,
    /// Half its 95% interval.
    pub error: f64,
    /// The mean sum of the sizes of its terms.
    pub magnitude: f64,
    /// 0 if the value is exact.
    pub paths: usize,
}

/// Of a subtree, or of one path.
#[derive(Default)]
pub(super) struct Valued {
    pub value: f64,
    pub magnitude: f64,
    /// A path's states in order; or a subtree's at which the cuts are too low, each after those
    /// below it.
    pub trials: Vec<Trial>,
    pub work: usize,
    pub solves: u64,
}

/// A future, and the bits of a state.
type Key = (usize, Vec<u64>);

struct Walk<'a> {
    policy: &'a Policy,
    cx: Context<'a>,
    /// With integers, paths often meet. So each future's value and magnitude are kept by state.
    known: Option<Mutex<HashMap<Key, (f64, f64)>>>,
    /// It guards no data.
    work: AtomicUsize,
    most_work: f64,
}

/// Of a policy whose graph has no cycle, on the whole tree.
pub fn exact_value(policy: &Policy, cx: Context) -> Result<f64> {
    require!(!policy.graph.is_cyclic, "a cycle's tree has no end");
    Ok(walked(policy, f64::INFINITY, cx)?.value)
}

/// The value is NaN if the work runs out.
pub(super) fn walked(policy: &Policy, most_work: f64, cx: Context) -> Result<Valued> {
    let known = policy.graph.has_integers().then(Mutex::default);
    let walk = Walk { policy, cx, known, work: AtomicUsize::new(0), most_work };
    let found = exact(&walk, ROOT, &policy.graph.initial, 0)?;
    Ok(if walk.is_spent() { Valued { value: f64::NAN, ..found } } else { found })
}

impl Walk<'_> {
    fn is_spent(&self) -> bool {
        self.work.load(Relaxed) as f64 > self.most_work
    }
}

/// The measure of a future at a state, over its whole subtree.
fn exact(walk: &Walk, future: usize, state: &[f64], depth: usize) -> Result<Valued> {
    let key = || (future, state.iter().map(|x| (x + 0.0).to_bits()).collect());
    let known = walk.known.as_ref().and_then(|known| known.lock().get(&key()).copied());
    if let Some((value, magnitude)) = known.or(walk.is_spent().then_some((0.0, 0.0))) {
        return Ok(Valued { value, magnitude, ..Valued::default() });
    }
    let Walk { policy, cx, .. } = *walk;
    let (graph, mut follower) = (&*policy.graph, policy.follower(cx));
    let (mut total, mut chances, mut decided) = (Valued::default(), Vec::new(), Vec::new());
    for edge in &graph.futures[future].edges {
        let outcomes = graph.stages[edge.child].outcomes();
        for k in 0..outcomes.len() {
            let is_feasible = follower.decide(edge.child, state, outcomes.row(k))?;
            let Follower { node, space, .. } = &follower;
            let next = graph.future_of[edge.child];
            decided.push(is_feasible.then(|| (node.cost(space), next, node.state(space))));
            chances.push(edge.probability * outcomes.probabilities[k]);
        }
    }
    (total.work, total.solves) = (follower.space.scratch.work, follower.space.solves);
    drop(follower);
    walk.work.fetch_add(total.work, Relaxed);
    let subtree = |own: &Option<((f64, f64), usize, Vec<f64>)>| {
        let Some(((cost, size), next, state)) = own else {
            return Ok(Valued { value: f64::INFINITY, ..Valued::default() });
        };
        let walk = || exact(walk, *next, state, depth + 1);
        let rest = match graph.futures[*next].edges.is_empty() {
            true => Valued::default(),
            false if (depth + 1).is_multiple_of(WALK_DEPTHS.1) => on_a_new_stack(walk)?,
            false => walk()?,
        };
        Ok(Valued { value: cost + rest.value, magnitude: size + rest.magnitude, ..rest })
    };
    let below: Vec<_> = match depth < WALK_DEPTHS.0 {
        true => decided.par_iter().map(subtree).collect::<Result<_>>()?,
        false => decided.iter().map(subtree).collect::<Result<_>>()?,
    };
    let discount = graph.futures[future].discount;
    let values: Vec<_> = below.iter().map(|own| own.value).collect();
    total.value = discount * graph.measure.of(&values, &chances);
    total.magnitude =
        discount * below.iter().zip(&chances).map(|(own, p)| p * own.magnitude).sum::<f64>();
    for mut own in below {
        (total.work, total.solves) = (total.work + own.work, total.solves + own.solves);
        if own.trials.len() > total.trials.len() {
            std::mem::swap(&mut own.trials, &mut total.trials);
        }
        if total.trials.len() < MOST_TRIALS {
            total.trials.append(&mut own.trials);
        }
    }
    if total.value - policy.estimate(future, state) > 10.0 * CUT_GAIN * total.magnitude {
        total.trials.push(Trial { future, state: state.to_vec() });
    }
    if let Some(known) = &walk.known {
        known.lock().insert(key(), (total.value, total.magnitude));
    }
    Ok(total)
}

fn on_a_new_stack(walk: impl FnOnce() -> Result<Valued> + Send) -> Result<Valued> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(WALK_STACK).spawn_scoped(scope, walk);
        let thread =
            thread.map_err(|error| Error::Solve(format!("a thread could not start ({error})")))?;
        thread.join().unwrap_or_else(|panic| Err(panic_error(panic)))
    })
}

/// One path's cost, or with `by_residuals` the root's estimate plus its residuals.
pub(super) fn sampled(
    policy: &Policy,
    seed: u64,
    by_residuals: bool,
    cx: Context,
) -> Result<Valued> {
    let (graph, mut follower) = (&*policy.graph, policy.follower(cx));
    let (rng, mut path) = (&mut Pcg64Mcg::seed_from_u64(seed), Valued::default());
    let (mut future, mut state, mut factor) = (ROOT, graph.initial.clone(), 1.0);
    path.value = if by_residuals { policy.estimate(ROOT, &state) } else { 0.0 };
    while let own = &graph.futures[future]
        && !own.edges.is_empty()
        && path.value < f64::INFINITY
    {
        path.trials.push(Trial { future, state: state.clone() });
        if by_residuals {
            path.value += factor * residual(&mut follower, future, &state)?;
        }
        // A cycle ends by chance once little is left, which keeps the mean.
        if !graph.is_cyclic || factor > ROULETTE {
            factor *= own.discount;
        } else if rng.random::<f64>() > own.discount {
            break;
        }
        let (child, outcome) = graph.draw(future, rng);
        if !follower.decide(child, &state, graph.stages[child].outcomes().row(outcome))? {
            path.value = f64::INFINITY;
            break;
        }
        let (cost, size) = follower.node.cost(&follower.space);
        path.value += if by_residuals { 0.0 } else { factor * cost };
        path.magnitude += factor * size;
        (future, state) = (graph.future_of[child], follower.node.state(&follower.space));
    }
    Ok(Valued { work: follower.space.scratch.work, solves: follower.space.solves, ..path })
}

fn residual(follower: &mut Follower, future: usize, state: &[f64]) -> Result<f64> {
    let (policy, mut mean) = (follower.policy, 0.0);
    let own = &policy.graph.futures[future];
    for edge in &own.edges {
        let outcomes = policy.graph.stages[edge.child].outcomes();
        follower.enter(edge.child, state)?;
        for &k in &outcomes.order {
            if follower.solve(edge.child, outcomes.row(k))? == f64::INFINITY {
                return Ok(f64::INFINITY);
            }
            let value = follower.node.objective(&follower.space);
            mean += edge.probability * outcomes.probabilities[k] * value;
        }
    }
    Ok(own.discount * mean - policy.estimate(future, state))
}

impl Estimate {
    /// Residuals are skewed, and a sample may miss their rare large values. By the rule of three,
    /// paths unlike all of n have a chance of at most 3/n; they are charged the sample's range.
    pub(super) fn of(values: &[f64], magnitude: f64, by_residuals: bool) -> Self {
        let (paths, n) = (values.len(), values.len() as f64);
        let objective = values.iter().sum::<f64>() / n;
        if paths < 2 || !objective.is_finite() {
            return Self { objective: f64::INFINITY, error: f64::INFINITY, magnitude, paths };
        }
        let variance = values.iter().map(|x| (x - objective).powi(2)).sum::<f64>() / (n - 1.0);
        let farthest = values.iter().fold(0.0, |most, x| (x - objective).abs().max(most));
        let unseen = if by_residuals { 3.0 * farthest / n } else { 0.0 };
        let error = student(n - 1.0) * (variance / n).sqrt() + unseen + CUT_GAIN * magnitude;
        Self { objective, error: error.max(f64::MIN_POSITIVE), magnitude, paths }
    }
}

/// A little above the 97.5% quantile of Student's distribution.
fn student(freedom: f64) -> f64 {
    1.96 + 2.4 / freedom + 3.0 / freedom.powi(2) + 5.4 / freedom.powi(3)
}
