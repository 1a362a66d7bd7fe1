//! The warm oracle against Clarabel, over sequences of calls on random programs.

use rph_core::Stop;
use rph_core::linalg::Pattern;
use rph_core::model::Family;
use rph_core::oracle::{Answer, Call, Kind, Native, Oracle, Outcome};

fn ask(oracle: &Native, call: &Call) -> Call {
    let mut calls = [call.clone()];
    oracle.solve(0, &mut calls, &Stop::default()).unwrap();
    calls[0].clone()
}

fn objective(call: &Call) -> f64 {
    let y = &call.answer.y;
    let linear: f64 = call.linear.iter().zip(y).map(|(c, y)| c * y).sum();
    let proximal: f64 =
        (0..call.weight.len()).map(|k| call.weight[k] * (y[k] - call.center[k]).powi(2)).sum();
    call.answer.cost + linear + proximal / 2.0
}

#[test]
fn the_warm_oracle_agrees_with_clarabel() {
    let (mut calls, mut fallbacks) = (0, 0);
    for seed in 0..240 {
        let rng = &mut crate::common::rng(seed);
        let (family, scales) = crate::common::program(
            rng,
            seed % 2 == 0,
            seed % 3 == 0,
            if seed % 5 == 0 { 6.0 } else { 0.0 },
        );
        let [warm, clarabel] =
            [true, false].map(|warm| Native::new(std::slice::from_ref(&family), 1, warm).unwrap());
        let (shared, mut last) = (scales.len().div_ceil(2), Vec::new());
        for turn in 0..12 {
            let mut call = Call::default();
            let kind = [Kind::Step, Kind::Step, Kind::Bound, Kind::Policy][turn % 4];
            call.reset(0, kind, 1.0, 1e-9);
            call.wanted = scales.len();
            let noise = crate::common::vector(rng, shared).into_iter().zip(&scales);
            match kind {
                Kind::Step => {
                    call.center = noise.map(|(v, scale)| 5.0 * v * scale).collect();
                    call.weight = scales[..shared]
                        .iter()
                        .map(|scale| 10f64.powi(turn as i32 / 3 - 2) / (scale * scale))
                        .collect();
                }
                Kind::Bound => call.linear = noise.map(|(v, scale)| v / scale).collect(),
                _ => call.fixed.extend(&last[..shared]),
            }
            let (found, expected) = (ask(&warm, &call), ask(&clarabel, &call));
            assert_eq!(found.answer.outcome, Outcome::Solved, "seed {seed}, turn {turn}");
            // A fixed prefix can leave an interior-point method no interior.
            if kind != Kind::Policy || expected.answer.outcome == Outcome::Solved {
                let (value, truth) = (objective(&found), objective(&expected));
                assert!(
                    (value - truth).abs() < 1e-6 * (1.0 + truth.abs()),
                    "seed {seed}: {value}, {truth}"
                );
            }
            if kind == Kind::Bound {
                assert!(
                    (found.answer.bound - objective(&expected)).abs()
                        < 1e-6 * (1.0 + found.answer.bound.abs())
                );
            }
            fallbacks += u64::from(found.answer.fell_back);
            (last, calls) = (found.answer.y, calls + 1);
        }
    }
    assert!(100 * fallbacks < calls, "{fallbacks} of {calls} calls went to Clarabel");
}

/// Such a step need not be the proximal one, but its slope and bound must be exact.
#[test]
fn an_approximate_step_is_near_the_exact_one_and_proves_a_tight_cut() {
    for seed in 0..200 {
        let rng = &mut crate::common::rng(seed);
        let decades = if seed % 5 == 0 { 6.0 } else { 0.0 };
        let (family, scales) = crate::common::program(rng, false, seed % 3 == 0, decades);
        let [warm, clarabel] =
            [true, false].map(|warm| Native::new(std::slice::from_ref(&family), 1, warm).unwrap());
        let shared = &scales[..scales.len().div_ceil(2)];
        let mut step = Call::default();
        step.reset(0, Kind::Step, 1.0, 1e-9);
        (step.wanted, step.may_approximate) = (scales.len(), true);
        step.weight = shared.iter().map(|scale| 1.0 / (scale * scale)).collect();
        let noise = crate::common::vector(rng, shared.len()).into_iter().zip(shared);
        step.center = noise.map(|(v, scale)| 5.0 * v * scale).collect();
        let mut found = step.clone();
        for _ in 0..8 {
            found = ask(&warm, &step);
            assert!(
                found.answer.outcome == Outcome::Solved && !found.answer.fell_back,
                "seed {seed}"
            );
            let mut bound = Call::default();
            bound.reset(0, Kind::Bound, 1.0, 1e-9);
            (bound.linear, bound.wanted) = (found.answer.slope.clone(), scales.len());
            let least = objective(&ask(&clarabel, &bound));
            assert!((found.answer.bound - least).abs() < 1e-6 * (1.0 + least.abs()), "seed {seed}");
        }
        // Each repetition resolves the term more finely.
        let (value, truth) = (objective(&found), objective(&ask(&clarabel, &step)));
        assert!(
            (value - truth).abs() < 1e-6 * (1.0 + truth.abs()),
            "seed {seed}: {value}, {truth}"
        );
    }
}

/// Otherwise a run could converge, and every policy built from it still miss the optimum. The
/// programs are degenerate, so fixing variables changes the prices of the step's basis.
#[test]
fn a_decider_keeps_a_centre_that_is_optimal() {
    for seed in 0..1000 {
        let rng = &mut crate::common::rng(seed);
        let (family, scales) = crate::common::program(rng, false, true, 0.0);
        let oracle = Native::new(std::slice::from_ref(&family), 1, true).unwrap();
        let mut step = Call::default();
        step.reset(0, Kind::Step, 1.0, 1e-9);
        (step.wanted, step.may_approximate) = (scales.len(), true);
        step.weight = scales.iter().map(|scale| 1.0 / (scale * scale)).collect();
        let noise = crate::common::vector(rng, scales.len()).into_iter().zip(&scales);
        step.center = noise.map(|(v, scale)| 5.0 * v * scale).collect();
        let Answer { y, slope, .. } = ask(&oracle, &step).answer;
        for fixed in 1..scales.len() {
            let mut decider = step.clone();
            (decider.kind, decider.fixed) = (Kind::Policy, y[..fixed].to_vec());
            (decider.center, decider.linear) = (y.clone(), slope.clone());
            let found = ask(&oracle, &decider).answer;
            assert!(found.outcome == Outcome::Solved && !found.fell_back, "seed {seed}");
            for ((found, center), scale) in found.y.iter().zip(&y).zip(&scales) {
                assert!((found - center).abs() < 1e-6 * scale, "seed {seed}: {found}, {center}");
            }
        }
    }
}

/// Minimise `cost·x` over x >= 0 with `low <= x0 + sign·x1 <= high`.
fn tiny(cost: [f64; 2], sign: f64, low: f64, high: f64) -> Family {
    let infinity = f64::INFINITY;
    Family {
        matrix: Pattern::from_majors([[0], [0]], 1).unwrap(),
        hessian: Pattern::from_majors([[], []], 2).unwrap(),
        cones: vec![],
        listed: vec![0, 1],
        unlikely: vec![],
        stages: Vec::new(),
        base: vec![cost[0], cost[1], 0.0, 1.0, sign, low, high, 0.0, 0.0, infinity, infinity],
        scenarios: vec![0],
        positions: vec![],
        values: vec![],
    }
}

#[test]
fn programs_without_a_solution_are_told_apart() {
    for (family, outcome) in [
        (tiny([1.0, 1.0], 1.0, -2.0, -1.0), Outcome::Infeasible),
        (tiny([1.0, -2.0], -1.0, 0.0, 1.0), Outcome::Unbounded),
        (tiny([1.0, -1.0], -1.0, 0.0, 1.0), Outcome::Solved),
    ] {
        for (warm, kind) in
            [(true, Kind::Step), (true, Kind::Bound), (true, Kind::Policy), (false, Kind::Step)]
        {
            let mut call = Call::default();
            call.reset(0, kind, 1.0, 1e-8);
            let oracle = Native::new(std::slice::from_ref(&family), 1, warm).unwrap();
            assert_eq!(ask(&oracle, &call).answer.outcome, outcome);
        }
    }
}

#[test]
fn data_that_are_not_numbers_are_refused() {
    let refusal = Native::new(&[tiny([f64::NAN, 1.0], 1.0, 0.0, 1.0)], 1, true).err().unwrap();
    assert!(refusal.to_string().contains("scenario 0 has NaN"));
}
