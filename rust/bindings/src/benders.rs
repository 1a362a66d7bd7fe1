//! Benders decomposition, on the layers of an `rph._program.node_graph.NodeGraph`.

use std::collections::BTreeMap;

use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rph_core::benders::node::Decision;
use rph_core::benders::{self, Graph, Layer, Nodes, Remote, Settings, Trials};
use rph_core::runtime::ForkJoin;
use rph_core::{Error, Result};

use crate::error::raise;
use crate::foreign::{Stop, foreign};
use crate::lp::Function;
use crate::mip::MipFunction;
use crate::native::{family, floats, indices};
use crate::poll::poll;
use crate::run::{Array, Input, status_name};

type Indices<'py> = Bound<'py, PyArray1<i64>>;

/// For each stage: the distinct decisions end to end, where each one's children begin, and those.
type Tables<'py> = Vec<(Array<'py>, Indices<'py>, Indices<'py>)>;

/// `rph._backends.mip.FALLBACKS`.
type Fallbacks = (Py<PyAny>, Py<PyAny>);

#[pyfunction]
pub fn by_likeness<'py>(py: Python<'py>, table: Input, rows: usize) -> PyResult<Indices<'py>> {
    let table = table.as_slice()?;
    Ok(to_indices(py, py.detach(|| benders::by_likeness(table, rows))))
}

fn to_indices(py: Python, list: Vec<usize>) -> Indices {
    PyArray1::from_iter(py, list.into_iter().map(|k| k as i64))
}

fn tables<'py>(py: Python<'py>, root: &Decision) -> Tables<'py> {
    let (list, tables) = (|list| to_indices(py, list), root.tables().into_iter());
    tables.map(|t| (PyArray1::from_vec(py, t.x), list(t.starts), list(t.children))).collect()
}

fn nodes(
    layers: &[Bound<PyAny>],
    threads: usize,
    (fallback, mip_solver): Fallbacks,
) -> PyResult<Nodes> {
    let layer = |layer: &Bound<PyAny>| {
        let list = |name: &str| indices(layer.getattr(name)?);
        Ok(Layer {
            family: family(&layer.getattr("family")?)?,
            integer: list("integer")?,
            members: list("members")?,
            futures: list("futures")?,
            starts: list("starts")?,
            children: list("children")?,
            probabilities: floats(layer, "probabilities")?,
        })
    };
    let graph = Graph::new(layers.iter().map(layer).collect::<PyResult<_>>()?).map_err(raise)?;
    let mut nodes = Nodes::new(graph, threads);
    nodes.fallback = Some(Box::new(Function(fallback)));
    nodes.mip_solver = Some(Box::new(MipFunction(mip_solver)));
    Ok(nodes)
}

/// Some children of the root, on a cluster's worker.
#[pyclass(frozen, module = "rph._core")]
pub struct Subtrees(Nodes, usize);

#[pymethods]
impl Subtrees {
    #[new]
    fn new(layers: Vec<Bound<PyAny>>, threads: usize, fallback: Fallbacks) -> PyResult<Self> {
        Ok(Self(nodes(&layers, threads, fallback)?, threads))
    }

    /// Nothing if `stop()` comes true first.
    fn serve<'py>(
        &self,
        py: Python<'py>,
        children: Vec<usize>,
        request: Input,
        stop: Py<PyAny>,
    ) -> PyResult<Vec<Array<'py>>> {
        let request = request.as_array().to_vec();
        let poll = Box::new(move |_: &rph_core::Stop| {
            let is_stopped = Python::attach(|py| stop.call0(py)?.is_truthy(py)).map_err(foreign)?;
            if is_stopped { Err(Error::Stopped) } else { Ok(()) }
        });
        let answers = py.detach(|| {
            let threads = ForkJoin::new(self.1, poll)?;
            threads.run(|| benders::serve(&self.0, &children, &request, &threads.stop))
        });
        match answers {
            Err(Error::Stopped) => Ok(Vec::new()),
            other => Ok(other
                .map_err(raise)?
                .into_iter()
                .map(|answer| PyArray1::from_vec(py, answer))
                .collect()),
        }
    }
}

/// A Python function of the children, the request and a stop flag.
struct Cluster(Py<PyAny>);

impl Remote for Cluster {
    fn evaluate(
        &self,
        children: &[usize],
        request: &[f64],
        stop: &rph_core::Stop,
    ) -> Result<Vec<Vec<f64>>> {
        Python::attach(|py| {
            let arguments =
                (children.to_vec(), PyArray1::from_slice(py, request), Stop(stop.clone()));
            let answers: Vec<Input> = self.0.bind(py).call1(arguments)?.extract()?;
            Ok(answers.iter().map(|answer| answer.as_array().to_vec()).collect())
        })
        .map_err(foreign)
    }
}

/// `rph._solvers.decomposition.Options`.
#[derive(FromPyObject)]
struct Options {
    tol: f64,
    seed: u64,
    max_passes: u64,
    threads: usize,
    cost_scale: f64,
    constant: f64,
    start: Vec<f64>,
    size: f64,
    is_warm: bool,
    wants_duals: bool,
}

#[pyclass(module = "rph._core")]
pub struct BendersRun(benders::Run);

#[pymethods]
impl BendersRun {
    #[new]
    fn new(
        layers: Vec<Bound<PyAny>>,
        options: Options,
        fallback: Fallbacks,
        remote: Option<Py<PyAny>>,
        turn: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        let settings = Settings {
            tol: options.tol,
            seed: options.seed,
            max_passes: options.max_passes,
            cost_scale: options.cost_scale,
            constant: options.constant,
            start: options.start,
            size: options.size,
            is_warm: options.is_warm,
            wants_duals: options.wants_duals,
        };
        let threads = options.threads;
        let remote = remote.map(|function| Box::new(Cluster(function)) as Box<dyn Remote>);
        let (nodes, threads) =
            (nodes(&layers, threads, fallback)?, ForkJoin::new(threads, poll(turn)));
        benders::Run::new(nodes, threads.map_err(raise)?, remote, settings).map(Self).map_err(raise)
    }

    fn set_time_left(&mut self, seconds: f64) {
        self.0.set_time_left(seconds);
    }

    fn offer_bound(&mut self, bound: f64) {
        self.0.offer_bound(bound);
    }

    fn offer_value(&mut self, objective: f64, magnitude: f64) {
        self.0.offer_value(objective, magnitude);
    }

    fn offer_cuts(&mut self, cuts: Input) -> PyResult<()> {
        self.0.offer_cuts(&cuts.as_array().to_vec()).map_err(raise)
    }

    fn cuts<'py>(&self, py: Python<'py>) -> Array<'py> {
        PyArray1::from_vec(py, self.0.cuts())
    }

    fn advance(&mut self, py: Python) -> PyResult<bool> {
        py.detach(|| self.0.advance()).map_err(raise)
    }

    fn interrupt(&mut self) {
        self.0.interrupt();
    }

    fn rule_out_ray(&mut self) {
        self.0.rule_out_ray();
    }

    fn seconds(&self) -> BTreeMap<&'static str, f64> {
        self.0.stats.seconds()
    }

    fn failure(&self) -> Option<String> {
        self.0.failure.clone()
    }

    fn status(&self) -> Option<&'static str> {
        self.0.status().map(|status| status_name(status).0)
    }

    fn progress<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (now, fields) = (self.0.progress(), PyDict::new(py));
        for (name, count) in
            [("passes", now.passes), ("solves", now.solves), ("fallbacks", now.fallbacks)]
        {
            fields.set_item(name, count)?;
        }
        for (name, value) in [
            ("objective", now.objective),
            ("incumbent", now.incumbent),
            ("magnitude", now.magnitude),
            ("error", now.error),
            ("bound", now.bound),
            ("gap", now.gap),
        ] {
            fields.set_item(name, value)?;
        }
        Ok(fields)
    }

    fn policy<'py>(&self, py: Python<'py>) -> Option<Tables<'py>> {
        Some(tables(py, &*self.0.policy()?))
    }

    /// The rows' duals in the form of a policy, and the bound that they prove.
    fn duals<'py>(&self, py: Python<'py>) -> PyResult<(Tables<'py>, f64)> {
        let (duals, bound) = py.detach(|| self.0.duals()).map_err(raise)?;
        Ok((tables(py, &duals), bound))
    }

    fn movable_cuts<'py>(&self, py: Python<'py>) -> Array<'py> {
        PyArray1::from_vec(py, self.0.movable_cuts())
    }

    fn move_cuts(&mut self, cuts: Input) -> PyResult<()> {
        self.0.move_cuts(cuts.as_slice()?).map_err(raise)
    }

    fn first_state(&self) -> Option<Vec<f64>> {
        self.0.first_state()
    }

    /// For each stage after the first: the states end to end, some nodes, and each one's state.
    fn trials<'py>(&self, py: Python<'py>) -> Tables<'py> {
        let (list, trials) = (|list| to_indices(py, list), self.0.trials().into_iter());
        trials.map(|t| (PyArray1::from_vec(py, t.states), list(t.nodes), list(t.places))).collect()
    }

    fn offer_trials(&mut self, trials: Vec<(Input, Bound<PyAny>, Bound<PyAny>)>) -> PyResult<()> {
        let stage = |(states, nodes, places): (Input, _, _)| {
            let states = states.as_array().to_vec();
            Ok(Trials { states, nodes: indices(nodes)?, places: indices(places)? })
        };
        self.0.offer_trials(trials.into_iter().map(stage).collect::<PyResult<_>>()?).map_err(raise)
    }

    fn close(&mut self, py: Python) {
        py.detach(|| self.0.close());
    }
}
