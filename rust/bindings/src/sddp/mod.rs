//! SDDP, on an `rph._graph.program.GraphProgram`. States, cuts and costs are scaled.

mod run;

pub use run::SddpRun;

use std::sync::Arc;

use numpy::{PyArray1, PyReadonlyArray2};
use pyo3::prelude::*;
use rph_core::runtime::{ForkJoin, deadline_in};
use rph_core::sddp::{
    self, Context, Curve, Cut, Edge, Failure, Measure, Plan, Point, Pools, Shape, Stage, StageData,
    Step,
};
use rph_core::{Error, Stop};

use crate::lp::{Function, arrays};
use crate::mip::MipFunction;
use crate::native::{family, floats, indices};
use crate::poll::poll;
use crate::run::{Array, Input};

type Table<'py> = PyReadonlyArray2<'py, f64>;

pyo3::import_exception!(rph._errors, StageError);

/// A stage that could not be solved comes with its program.
fn raise(error: Error) -> PyErr {
    let Error::Foreign(inner) = &error else { return crate::error::raise(error) };
    let Some(failure) = inner.downcast_ref::<Failure>() else { return crate::error::raise(error) };
    Python::attach(|py| {
        let program = arrays(py, &failure.program.unit_view(0.0, 0.0)).into_pyobject(py);
        program.map_or_else(|error| error, |own| StageError::new_err((failure.node, own.unbind())))
    })
}

fn rows(table: &Table) -> Vec<Vec<f64>> {
    table.as_array().rows().into_iter().map(|row| row.to_vec()).collect()
}

/// A cut's row says whether it is a feasibility cut, and has its constant, its slope and its state.
fn row_of(cut: &Cut) -> impl Iterator<Item = f64> {
    let head = [f64::from(u8::from(cut.is_feasibility)), cut.constant];
    head.into_iter().chain(cut.slope.iter().chain(&cut.state).copied())
}

fn cut_of(row: &[f64]) -> Cut {
    let ([kind, constant], rest) = row.split_first_chunk().unwrap_or((&[0.0, f64::NAN], &[]));
    let (slope, state) = rest.split_at(rest.len() / 2);
    let (slope, state) = (slope.to_vec(), state.to_vec());
    Cut { constant: *constant, slope, state, is_feasibility: *kind != 0.0 }
}

/// `rph._backends.mip.FALLBACKS`.
struct Fallbacks(Function, MipFunction);

impl Fallbacks {
    fn context<'a>(&'a self, stop: &'a Stop) -> Context<'a> {
        Context { fallback: Some(&self.0), mip: Some(&self.1), stop }
    }
}

fn plan_of(row: &[f64]) -> Plan {
    let ([node, outcome], rest) = row.split_first_chunk().unwrap_or((&[f64::MAX; 2], &[]));
    let (state, target) = rest.split_at(rest.len() / 2);
    Plan {
        node: *node as usize,
        outcome: *outcome as usize,
        state: state.to_vec(),
        target: target.to_vec(),
    }
}

fn curve((shape, columns, exponent): (String, Vec<usize>, f64)) -> Curve {
    let shape = match &*shape {
        "square" => Shape::Square,
        "exp" => Shape::Exponential,
        "pow" => Shape::Power(exponent),
        _ => Shape::Semidefinite,
    };
    Curve { shape, columns }
}

fn points_of(tables: &[Table]) -> Vec<Vec<Point>> {
    let point = |row: &Vec<f64>| {
        let (value, state) = row.split_first().unwrap_or((&f64::NAN, &[]));
        Point { value: *value, state: state.to_vec() }
    };
    tables.iter().map(|table| rows(table).iter().map(point).collect()).collect()
}

#[pyclass(frozen, module = "rph._core")]
pub struct SddpGraph {
    graph: Arc<sddp::Graph>,
    fallbacks: Arc<Fallbacks>,
}

#[pymethods]
impl SddpGraph {
    #[new]
    fn new(
        program: Bound<PyAny>,
        measure: (f64, f64),
        fallbacks: (Py<PyAny>, Py<PyAny>),
    ) -> PyResult<Self> {
        let (initial, unit) =
            (floats(&program, "start")?, program.getattr("cost_unit")?.extract()?);
        let mut stages = Vec::new();
        let units = program.getattr("units")?;
        for (stage, units) in program.getattr("stages")?.try_iter()?.zip(units.try_iter()?) {
            let stage = stage?;
            let (own, curves, _): (Bound<PyAny>, Vec<_>, Bound<PyAny>) =
                stage.getattr("linearised")?.extract()?;
            let integer = own.getattr("structure")?.getattr("integer")?.call_method0("nonzero")?;
            let data = StageData {
                family: family(&own)?,
                curves: curves.into_iter().map(curve).collect(),
                integer: indices(integer.get_item(0)?)?,
                probabilities: floats(&stage, "probabilities")?,
                units: units?.extract::<Input>()?.as_array().to_vec(),
                priced: indices(stage.getattr("dual_rows")?)?,
            };
            stages.push(Stage::new(&data, initial.len(), unit).map_err(raise)?);
        }
        let graph = program.getattr("graph")?;
        let futures: Vec<Vec<(usize, f64)>> = graph.getattr("_futures")?.extract()?;
        let edge = |(child, probability)| Edge { child, probability };
        let edges = futures.into_iter().map(|own| own.into_iter().map(edge).collect()).collect();
        let (future_of, (level, weight)) = (graph.getattr("_future_of")?.extract()?, measure);
        let graph = sddp::Graph::new(stages, future_of, edges, initial, Measure { level, weight });
        Ok(Self {
            graph: Arc::new(graph.map_err(raise)?),
            fallbacks: Arc::new(Fallbacks(Function(fallbacks.0), MipFunction(fallbacks.1))),
        })
    }

    /// None if the time runs out.
    fn least_costs(
        &self,
        py: Python,
        slopes: Option<Vec<Vec<f64>>>,
        threads: usize,
        seconds: f64,
    ) -> PyResult<Option<Vec<f64>>> {
        let work = |cx: Context| sddp::least_costs(&self.graph, slopes.as_deref(), cx);
        match py.detach(|| on_threads(threads, seconds, &self.fallbacks, work)) {
            Err(Error::Stopped) => Ok(None),
            other => other.map(Some).map_err(raise),
        }
    }
}

impl SddpGraph {
    /// From a table of cuts for each future.
    fn pools(&self, tables: &[Table], bytes: f64) -> PyResult<Pools> {
        let pools = Pools::new(&self.graph, bytes);
        for (future, table) in tables.iter().enumerate() {
            let cuts: Vec<_> = rows(table).iter().map(|row| cut_of(row)).collect();
            pools.offer(future, &cuts).map_err(raise)?;
        }
        Ok(pools)
    }
}

fn on_threads<T: Send>(
    count: usize,
    seconds: f64,
    fallbacks: &Fallbacks,
    work: impl FnOnce(Context) -> rph_core::Result<T> + Send,
) -> rph_core::Result<T> {
    let mut threads = ForkJoin::new(count, poll(None))?;
    threads.deadline = deadline_in(seconds);
    threads.run(|| work(fallbacks.context(&threads.stop)))
}

#[pyclass(frozen, module = "rph._core")]
pub struct SddpPolicy(sddp::Policy, Arc<Fallbacks>);

#[pymethods]
impl SddpPolicy {
    /// `points` is empty, or has for each future a row for each point: its value and its state.
    /// A row of `plans` has a node, an outcome, a state and a target.
    #[new]
    fn new(
        graph: &SddpGraph,
        cuts: Vec<Table>,
        anchors: Table,
        points: Vec<Table>,
        plans: Table,
    ) -> PyResult<Self> {
        let pools = graph.pools(&cuts, f64::INFINITY)?;
        let mut policy = sddp::Policy::new(graph.graph.clone(), &pools, rows(&anchors));
        if !points.is_empty() {
            policy = policy.and_then(|own| own.with_points(&points_of(&points)));
        }
        policy = policy
            .and_then(|own| own.with_plans(rows(&plans).iter().map(|row| plan_of(row)).collect()));
        Ok(Self(policy.map_err(raise)?, graph.fallbacks.clone()))
    }

    fn exact_value(&self, py: Python, threads: usize) -> PyResult<f64> {
        py.detach(|| {
            on_threads(threads, f64::INFINITY, &self.1, |cx| sddp::exact_value(&self.0, cx))
        })
        .map_err(raise)
    }

    /// `nodes` is paths by stages, with -1 after a path's end. At each, `rows` picks the random
    /// numbers from that node's table. It gives each path's feasible steps, and for all of those,
    /// end to end, the cost, the values and the duals.
    fn follow<'py>(
        &self,
        py: Python<'py>,
        state: Vec<f64>,
        nodes: PyReadonlyArray2<i64>,
        rows: PyReadonlyArray2<i64>,
        tables: std::collections::HashMap<usize, Table>,
        threads: usize,
    ) -> PyResult<(Vec<usize>, Array<'py>)> {
        let (nodes, rows, mut paths) = (nodes.as_array(), rows.as_array(), Vec::new());
        for (nodes, rows) in nodes.rows().into_iter().zip(rows.rows()) {
            let step = |(&node, &row): (&i64, &i64)| {
                let table = tables.get(&(node as usize))?;
                let width = table.as_array().ncols();
                let inputs = table.as_slice().ok()?.get(row as usize * width..)?.get(..width)?;
                Some(Step { node: node as usize, inputs })
            };
            let path = nodes.iter().zip(rows).take_while(|(node, _)| **node >= 0).map(step);
            let misfit = || raise(Error::Model("the paths do not fit their tables".into()));
            paths.push(path.collect::<Option<Vec<_>>>().ok_or_else(misfit)?);
        }
        let work = |cx: Context| self.0.follow(&state, &paths, cx);
        let decided = py.detach(|| match nodes.len() {
            1 => work(self.1.context(&Stop::default())),
            _ => on_threads(threads, f64::INFINITY, &self.1, work),
        });
        let (mut lengths, mut numbers) = (Vec::new(), Vec::new());
        for path in decided.map_err(raise)? {
            lengths.push(path.len());
            for own in path {
                numbers.extend([own.cost].iter().chain(&own.values).chain(&own.duals));
            }
        }
        Ok((lengths, PyArray1::from_vec(py, numbers)))
    }
}
