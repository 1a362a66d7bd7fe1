//! Benders decomposition on graphs whose optimum is known in closed form.

use rph_core::Stop;
use rph_core::benders::node::{Answer, Context, Node, StageProgram, Workspaces};
use rph_core::benders::value::{Cut, CutModel, Edge, Stores};
use rph_core::benders::{Graph, Layer, Nodes, Run, Settings};
use rph_core::linalg::Pattern;
use rph_core::model::Family;
use rph_core::runtime::{ForkJoin, Status};

const INF: f64 = f64::INFINITY;

/// `stock_before + bought - stock = demand`, with one member for each demand. Stock costs 0.1 to
/// keep. The root has no earlier stock.
fn stage(is_root: bool, price: f64, most: f64, demands: &[f64], later: usize) -> Layer {
    let skip = usize::from(is_root);
    let columns = 3 - skip;
    let parts: [&[f64]; 6] = [
        &[0.0, price, 0.1][skip..],
        &[0.0],
        &[1.0, 1.0, -1.0][skip..],
        &[0.0, 0.0],
        &[-INF, 0.0, 0.0][skip..],
        &[INF, most, INF][skip..],
    ];
    let family = Family {
        matrix: Pattern::from_majors(vec![[0]; columns], 1).unwrap(),
        hessian: Pattern::from_majors(vec![[0; 0]; columns], columns).unwrap(),
        cones: Vec::new(),
        listed: vec![columns - 1; later.min(1)],
        unlikely: Vec::new(),
        stages: Vec::new(),
        base: parts.concat(),
        scenarios: (0..demands.len()).collect(),
        positions: vec![2 * columns + 1, 2 * columns + 2],
        values: demands.iter().flat_map(|&demand| [demand; 2]).collect(),
    };
    Layer {
        integer: Vec::new(),
        family,
        members: (0..demands.len()).collect(),
        futures: vec![0; demands.len()],
        starts: vec![0, later],
        children: (0..later).collect(),
        probabilities: vec![1.0 / later as f64; later],
    }
}

fn solve(layers: Vec<Layer>, threads: usize) -> Run {
    let stages = layers.len();
    let nodes = Nodes::new(Graph::new(layers).unwrap(), threads);
    let settings = Settings {
        is_warm: false,
        wants_duals: false,
        tol: 1e-8,
        seed: 0,
        max_passes: 200,
        cost_scale: 1.0,
        constant: 0.0,
        start: vec![0.0; usize::from(stages > 1)],
        size: 1.0,
    };
    let threads = ForkJoin::new(threads, Box::new(|_| Ok(()))).unwrap();
    let mut run = Run::new(nodes, threads, None, settings).unwrap();
    while run.advance().unwrap() {}
    run
}

fn assert_optimal(run: &Run, optimum: f64) {
    let now = run.progress();
    assert_eq!(run.status(), Some(Status::Optimal));
    assert!((now.incumbent - optimum).abs() <= 1e-7 * optimum, "{now:?} against {optimum}");
    assert!(now.bound <= optimum * (1.0 + 1e-12));
}

#[test]
fn a_newsvendor_orders_the_critical_quantile() {
    let demands: Vec<f64> = (0..500).map(|k| f64::from(k * 37 % 500)).collect();
    let cost = |order: f64| {
        let later = demands.iter().map(|d| 4.0 * (d - order).max(0.0) + 0.1 * (order - d).max(0.0));
        1.1 * order + later.sum::<f64>() / 500.0
    };
    let optimum = demands.iter().map(|&order| cost(order)).fold(INF, f64::min);
    for threads in [1, 3] {
        let layers = vec![stage(true, 1.0, INF, &[0.0], 500), stage(false, 4.0, INF, &demands, 0)];
        assert_optimal(&solve(layers, threads), optimum);
    }
}

#[test]
fn whole_purchases_at_the_root() {
    let demands: Vec<f64> = (0..50).map(|k| 0.37 * f64::from(k)).collect();
    let cost = |order: f64| {
        let later = demands.iter().map(|d| 4.0 * (d - order).max(0.0) + 0.1 * (order - d).max(0.0));
        1.1 * order + later.sum::<f64>() / 50.0
    };
    let root = Layer { integer: vec![0], ..stage(true, 1.0, INF, &[0.0], 50) };
    let run = solve(vec![root, stage(false, 4.0, INF, &demands, 0)], 2);
    assert_optimal(&run, (0..20).map(f64::from).map(cost).fold(INF, f64::min));
}

#[test]
fn a_root_without_children_may_have_integers() {
    let root = Layer { integer: vec![0], ..stage(true, 1.0, INF, &[2.5], 0) };
    assert_optimal(&solve(vec![root], 1), 3.0 + 0.1 * 0.5);
}

#[test]
fn feasibility_cuts_reach_the_root_through_every_stage() {
    let layers = |most: f64| {
        let later = (1..=4).map(|t| stage(false, 1.0, 0.0, &[1.0, 3.0], if t < 4 { 2 } else { 0 }));
        [stage(true, 1.0, most, &[0.0], 2)].into_iter().chain(later).collect()
    };
    // Nothing can be bought later, so the root buys for the worst path.
    assert_optimal(&solve(layers(INF), 2), 12.0 + 0.1 * (12.0 + 10.0 + 8.0 + 6.0 + 4.0));
    assert_eq!(solve(layers(11.9), 2).status(), Some(Status::Infeasible(None)));
}

#[test]
fn a_tree_of_a_trillion_scenarios_is_never_listed() {
    let later = (1..=40).map(|t| stage(false, 1.0, INF, &[1.0, 3.0], if t < 40 { 2 } else { 0 }));
    let run = solve([stage(true, 1.0, INF, &[0.0], 2)].into_iter().chain(later).collect(), 1);
    // At a steady price, each stage buys just its demand.
    assert_optimal(&run, 80.0);
    assert!(run.policy().unwrap().tables().iter().all(|table| table.starts.len() <= 4));
}

#[test]
fn arrays_that_do_not_fit_are_refused() {
    assert!(
        Graph::new(vec![stage(true, 1.0, INF, &[0.0], 3), stage(false, 1.0, INF, &[1.0], 0)])
            .is_err()
    );
}

#[test]
fn nodes_and_their_cuts_need_no_tree() {
    // A cheap season without demand and a dear one with it follow each other for ever.
    let (discount, seasons): (f64, [(f64, &[f64]); 2]) = (0.9, [(1.0, &[0.0]), (4.0, &[1.0, 3.0])]);
    let programs = seasons.map(|(price, demands)| {
        StageProgram::new(stage(false, price, INF, demands, 1).family, 1, vec![]).unwrap()
    });
    let edges = seasons.map(|(_, demands)| {
        let probability = discount / demands.len() as f64;
        Vec::from_iter((0..demands.len()).map(|child| Edge { child, probability }))
    });
    let stores = seasons.map(|(_, demands)| Stores::new(demands.iter().map(|_| 50), false));
    let mut models = [1, 0].map(|next| CutModel::new(&edges[next], 1));
    let workspaces = Workspaces::new(1, &edges.each_ref().map(Vec::len));
    let (stop, mut workspace) = (&Stop::default(), workspaces.mine());
    let cx = Context {
        fallback: None,
        mip_solver: None,
        integer: None,
        stop,
        accuracy: 1e-9,
        slack: 0.0,
        box_size: (10.0, 1e4),
        keeps_duals: false,
    };
    stores[0].adopt(0, &Cut::new(0.0, vec![0.0]), false);
    for (stock, stage) in (0..1600).map(|k| ([f64::from(k / 2 % 4)], k as usize % 2)) {
        for index in 0..edges[stage].len() {
            let node = Node { program: &programs[stage], member: index, stage, index };
            let children = (&stores[1 - stage], &edges[1 - stage][..]);
            let answer =
                workspace.solve_under_cuts(cx, node, &stock, &mut models[stage], children, None);
            let Answer::Solved(solution) = answer.unwrap() else { panic!("any stock is feasible") };
            solution.cut.inspect(|cut| stores[stage].add(index, cut, false, &stock, 0.0));
        }
    }
    // The best policy fills up to the larger demand, and then replaces what was sold.
    let yearly = 0.3 + 0.1 * discount + 2.0 * discount.powi(2);
    let value = stores[0].of(0).highest(&[0.0]).unwrap().0;
    assert!((value - 3.0 - yearly / (1.0 - discount.powi(2))).abs() < 1e-8, "{value}");
}
