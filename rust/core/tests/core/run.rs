//! The status with which a run ends, and what it hands to a later one.

use crate::common::boxes::{Boxes, THREE_SCENARIOS, finish, tracking};
use rph_core::Error;
use rph_core::hedging::{ProblemClass, WarmStart};
use rph_core::oracle::{Kind, Outcome};
use rph_core::runtime::{Policy, Status};

#[test]
fn a_pass_limit_is_met_exactly_and_still_gives_a_policy() {
    for passes in [0, 1, 2] {
        let mut run = Boxes::three_scenarios().run(|settings| settings.max_passes = passes);
        let report = finish(&mut run);
        assert_eq!((report.status, report.is_feasible), (Status::PassLimit, passes > 0));
        assert_eq!((run.progress().passes, run.progress().solves), (passes, 3 * passes));
    }
}

#[test]
fn no_pass_begins_after_the_deadline() {
    let mut run = Boxes::three_scenarios().run(|_| {});
    assert!(run.advance().unwrap());
    run.set_time_left(0.0);
    assert_eq!((finish(&mut run).status, run.progress().passes), (Status::TimeLimit, 1));
}

#[test]
fn an_interruption_outranks_other_limits_and_a_proof_outranks_both() {
    let mut run = Boxes::three_scenarios().run(|settings| settings.max_passes = 1);
    assert!(run.advance().unwrap());
    assert!(!run.advance().unwrap());
    run.interrupt();
    assert_eq!(finish(&mut run).status, Status::Interrupted);

    let (objective, x) = THREE_SCENARIOS;
    let best = Policy { x: x.to_vec(), costs: vec![0.0; 3], objective, magnitude: 1.0, error: 0.0 };
    run.offer(objective, Some(best));
    assert_eq!(run.status(), Some(Status::Optimal));
}

#[test]
fn a_run_that_goes_on_reports_itself_as_interrupted() {
    let mut run = Boxes::three_scenarios().run(|_| {});
    assert!(run.advance().unwrap());
    assert_eq!((run.status(), run.report(false).unwrap().status), (None, Status::Interrupted));
    assert_eq!(finish(&mut run).status, Status::Optimal);
}

#[test]
fn an_infinite_bound_means_infeasible() {
    let mut run = Boxes::three_scenarios().run(|_| {});
    run.offer(f64::INFINITY, None);
    assert_eq!(finish(&mut run).status, Status::Infeasible(None));
}

#[test]
fn a_nonconvex_run_that_cycles_stalls() {
    for (class, status) in
        [(ProblemClass::Nonconvex, Status::Stalled), (ProblemClass::Convex, Status::PassLimit)]
    {
        // Steps that never move, and nothing else.
        let mut problem = Boxes::fan(&[tracking(0.0, 1.0, 1.0), tracking(0.0, 2.0, 2.0)]);
        problem.distort = |call| match call.kind {
            Kind::Step => (call.answer.bound, call.answer.slope) = (f64::NEG_INFINITY, Vec::new()),
            _ => call.answer.outcome = Outcome::Failed,
        };
        let mut run = problem.run(|s| (s.class, s.max_passes) = (class, 300));
        assert_eq!(finish(&mut run).status, status);
        assert_eq!(run.progress().passes, if status == Status::Stalled { 101 } else { 300 });
    }
}

#[test]
fn a_warm_start_saves_passes_and_one_that_does_not_fit_is_refused() {
    let mut cold = Boxes::three_scenarios().run(|_| {});
    finish(&mut cold);
    let (start, mut warm) = (cold.warm_start().unwrap(), Boxes::three_scenarios().run(|_| {}));
    let misfit = WarmStart { x: vec![0.0], ..start.clone() };
    assert!(matches!(warm.start_from(misfit), Err(Error::Model(_))));
    warm.start_from(start).unwrap();
    assert_eq!(finish(&mut warm).status, Status::Optimal);
    assert!(2 * warm.progress().passes <= cold.progress().passes);
}

#[test]
fn a_step_that_fails_or_panics_is_an_error_that_says_so() {
    let fails = Boxes { distort: |call| call.answer.cost = f64::NAN, ..Boxes::three_scenarios() };
    let panics = Boxes { distort: |_| panic!("out of cheese"), ..Boxes::three_scenarios() };
    for (problem, text) in [(fails, "could not be solved"), (panics, "out of cheese")] {
        assert!(problem.run(|_| {}).advance().unwrap_err().to_string().contains(text));
    }
}

#[test]
fn the_stats_count_fallbacks_and_time_the_phases() {
    let mut problem = Boxes::three_scenarios();
    problem.distort = |call| call.answer.fell_back = call.kind == Kind::Step && call.scenario == 1;
    let mut run = problem.run(|_| {});
    finish(&mut run);
    assert_eq!(run.stats().fallbacks(), run.progress().passes);
    assert!(run.stats().certificate_solves() >= 3);
    let seconds = run.stats().seconds();
    assert!(["first_pass", "bounds", "policies"].iter().all(|phase| seconds.contains_key(phase)));
}
