//! Bounds, policies and proofs that there is no solution, on problems with closed forms.

use crate::common::boxes::{Boxes, THREE_SCENARIOS, finish, linear, tracking};
use rph_core::hedging::schedule::{Method, Stepsize};
use rph_core::model::descent::{Deciders, Descent, Reply, Task};
use rph_core::model::{Sharing, Tree};
use rph_core::oracle::{Kind, Outcome};
use rph_core::runtime::{Status, relative_gap};

const INFINITY: f64 = f64::INFINITY;

#[test]
fn the_optimum_lies_between_the_bound_and_the_incumbent_after_every_pass() {
    let asynchronous = Method::Asynchronous(Stepsize::Auto);
    for method in [Method::Classical, Method::Randomized, Method::Parallel(2), asynchronous] {
        let mut run = Boxes::three_scenarios().run(|settings| settings.method = method);
        while run.advance().unwrap() {
            let now = run.progress();
            assert!(now.bound <= THREE_SCENARIOS.0 + 1e-12, "{method:?}: {now:?}");
            assert!(now.incumbent >= THREE_SCENARIOS.0 - 1e-12, "{method:?}: {now:?}");
        }
        let report = finish(&mut run);
        assert_eq!(report.status, Status::Optimal);
        let x = report.policy.unwrap().x;
        assert!(x.iter().zip(THREE_SCENARIOS.1).all(|(x, best)| (x - best).abs() < 2e-3), "{x:?}");
        assert!(x[0] == x[3] && x[3] == x[6] && x[4] == x[7], "a shared decision differs");
    }
}

#[test]
fn the_first_bound_is_the_value_with_foresight() {
    let mut run = Boxes::fan(&[tracking(0.0, 1.0, 9.0), tracking(4.0, 1.0, 2.0)]).run(|_| {});
    assert!(run.advance().unwrap());
    // Alone they choose 1 and 2 in both stages, which costs 2 and 8.
    assert_eq!(run.progress().bound, 5.0);
}

#[test]
fn a_policy_is_feasible_where_the_average_is_not() {
    let scenarios = [tracking(9.0, 0.0, 1.0), tracking(9.0, 0.0, 9.0), tracking(9.0, 0.0, 9.0)];
    let report = finish(&mut Boxes::fan(&scenarios).run(|settings| settings.max_passes = 1));
    assert!(report.is_feasible);
    assert_eq!(report.policy.unwrap().x, [1.0, 1.0, 1.0, 9.0, 1.0, 9.0]);
}

#[test]
fn a_stiff_penalty_is_not_mistaken_for_an_optimum() {
    let scenarios = [linear(1.0, 0.0, 10.0), linear(-3.0, 0.0, 10.0)];
    let mut run = Boxes::fan(&scenarios).run(|s| (s.mu, s.max_passes) = (Some(1e-9), 50));
    let report = finish(&mut run);
    // The scenarios agree at once, near 5, and the optimum is -25 at 10. Only the cuts lead there.
    assert!((report.objective + 25.0).abs() < 1e-4 || report.status == Status::PassLimit);
    // Multipliers of a weight this large carry rounding errors of about 1e-7.
    assert!(report.bound <= -25.0 + 1e-6 && report.objective >= -25.0 - 1e-6);
}

#[test]
fn an_oracle_without_bounds_never_gives_optimal() {
    let mut problem = Boxes::three_scenarios();
    problem.distort = |call| call.answer.bound = -INFINITY;
    let report = finish(&mut problem.run(|_| {}));
    assert_eq!(
        (report.status, report.bound, report.found_bound),
        (Status::Converged, -INFINITY, false)
    );
    assert!((report.objective - THREE_SCENARIOS.0).abs() < 1e-6);
}

#[test]
fn an_oracle_without_policies_gives_the_averages_and_says_so() {
    let mut problem = Boxes::three_scenarios();
    problem.distort = |call| {
        if call.kind == Kind::Policy {
            call.answer.outcome = Outcome::Failed
        }
    };
    let report = finish(&mut problem.run(|_| {}));
    assert_eq!(
        (report.status, report.is_feasible, report.gap),
        (Status::Converged, false, INFINITY)
    );
    assert!((report.policy.unwrap().x[0] - 1.75).abs() < 1e-6);
}

#[test]
fn problems_without_a_solution_are_told_apart() {
    for (scenarios, status) in [
        ([tracking(0.0, 0.0, 1.0), tracking(0.0, 2.0, 1.0)], Status::Infeasible(Some(1))),
        ([tracking(0.0, 0.0, 1.0), tracking(0.0, 2.0, 3.0)], Status::Infeasible(None)),
        ([linear(1.0, 0.0, INFINITY), linear(-1.0, 0.0, INFINITY)], Status::Unbounded(Some(1))),
        // A ray proves nothing where no decision suits both.
        ([linear(1.0, 0.0, 1.0), linear(-1.0, 2.0, INFINITY)], Status::Infeasible(None)),
    ] {
        let report = finish(&mut Boxes::fan(&scenarios).run(|_| {}));
        assert_eq!(report.status, status);
        assert!(report.policy.is_none());
    }
}

#[test]
fn a_ray_in_the_shared_variables_is_found() {
    let mut problem = Boxes::fan(&[linear(1.0, 0.0, INFINITY), linear(-3.0, 0.0, INFINITY)]);
    problem.tree = Tree::new(&[0, 0], 1, &[0.5, 0.5]).unwrap().into();
    assert_eq!(finish(&mut problem.run(|_| {})).status, Status::Unbounded(None));
}

#[test]
fn certificates_keep_to_their_budget() {
    let scenarios: Vec<_> = (0..200).map(|s| tracking(f64::from(s % 17), 2.0, 12.0)).collect();
    let mut run = Boxes::fan(&scenarios).run(|settings| settings.mu = Some(0.02));
    assert_eq!(finish(&mut run).status, Status::Optimal);
    assert!(run.progress().passes > 50 && run.certificate_share() < 0.3);
}

#[test]
fn a_descent_hands_a_node_to_the_scenario_that_it_left_infeasible() {
    let tree = Tree::new(&[0, 0, 0, 1], 2, &[0.75, 0.25]).unwrap();
    let sharing = Sharing::new(tree.into(), &[1, 1], 0.0).unwrap();
    for (boxes, decision) in
        [([(0.0, 9.0), (0.0, 2.0)], Some(2.0)), ([(3.0, 9.0), (0.0, 2.0)], None)]
    {
        let (mut descent, mut deciders) = (Descent::new(&sharing, vec![5.0]), Deciders::new());
        let solve = |descent: &Descent, tasks: &[Task]| {
            let reply = |&task: &Task| {
                let (lower, upper) = boxes[task.scenario];
                match descent.nodes[0].clamp(lower, upper) {
                    near if descent.is_leaf(task) && near != descent.nodes[0] => Reply::Infeasible,
                    near => Reply::Decided(vec![near]),
                }
            };
            Ok::<_, ()>(tasks.iter().map(reply).collect())
        };
        let is_complete = descent.complete(&[0, 1], &mut deciders, solve).unwrap();
        assert_eq!(is_complete.then_some(descent.nodes[0]), decision);
    }
}

#[test]
fn the_gap_is_relative_to_the_larger_side() {
    assert_eq!(relative_gap(-3.0, -4.0, 0.0), 0.25);
    assert_eq!(relative_gap(1e-9, -1e-9, 0.0), 2.0);
    assert_eq!(relative_gap(1e-9, -1e-9, 1e-8), 0.0);
    assert_eq!(relative_gap(1.0, -INFINITY, INFINITY), INFINITY);
}
