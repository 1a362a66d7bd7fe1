//! A run, which Python advances one pass at a time. The GIL is free while it works.

use std::sync::Arc;

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rph_core::master::Sampling;
use rph_core::oracle::Oracle;
use rph_core::schedule::{Method, Stepsize};
use rph_core::{Error, Policy, Settings, Verdict, WarmStart};

use crate::error::raise;
use crate::foreign::{Foreign, foreign};
use crate::native::Native;
use crate::tree::Tree;

type Array<'py> = Bound<'py, PyArray1<f64>>;
type Input<'py> = PyReadonlyArray1<'py, f64>;
/// x, costs, objective and magnitude.
type PolicyParts<'py> = (Array<'py>, Array<'py>, f64, f64);

/// `rph._solvers.settings.Settings`.
#[derive(FromPyObject)]
struct Options<'py> {
    method: String,
    batch: usize,
    stepsize: Bound<'py, PyAny>,
    sampling: Bound<'py, PyAny>,
    seed: u64,
    tol: f64,
    mu: Option<f64>,
}

impl Options<'_> {
    fn settings(&self, units: Vec<f64>, cost_unit: f64) -> PyResult<Settings> {
        let stepsize = match self.stepsize.extract::<String>().as_deref() {
            Ok("auto") => Stepsize::Auto,
            Ok("theory") => Stepsize::Theory,
            _ => Stepsize::Constant(self.stepsize.extract()?),
        };
        let sampling = match self.sampling.extract::<String>().as_deref() {
            Ok("shuffle") => Sampling::Shuffle,
            Ok("uniform") => Sampling::Uniform,
            Ok("probability") => Sampling::Probability,
            _ => Sampling::Weights(self.sampling.extract()?),
        };
        let method = match self.method.as_str() {
            "ph" => Method::Classical,
            "randomized" => Method::Randomized,
            "parallel" => Method::Parallel(self.batch),
            "async" => Method::Asynchronous(stepsize),
            other => return Err(PyValueError::new_err(format!("no method is called {other}"))),
        };
        Ok(Settings {
            method,
            sampling,
            seed: self.seed,
            tol: self.tol,
            mu: self.mu,
            units,
            cost_unit,
        })
    }
}

/// `close` must be called: dropping it would wait for the workers while holding the GIL.
#[pyclass(module = "rph._core")]
pub struct Run(rph_core::Run);

#[pymethods]
impl Run {
    #[new]
    fn new(
        tree: &Tree,
        widths: Vec<usize>,
        oracle: Bound<PyAny>,
        options: Options,
        units: Vec<f64>,
        cost_unit: f64,
    ) -> PyResult<Self> {
        let (py, tree, settings) =
            (oracle.py(), tree.0.clone(), options.settings(units, cost_unit)?);
        let oracle: Arc<dyn Oracle> = match oracle.cast::<Native>() {
            Ok(native) => native.get().0.clone(),
            Err(_) => Arc::new(Foreign { object: oracle.unbind(), scenarios: tree.scenarios() }),
        };
        let signals = Box::new(|| Python::attach(|py| py.check_signals()).map_err(foreign));
        py.detach(|| rph_core::Run::new(tree, &widths, oracle, settings, signals))
            .map(Self)
            .map_err(raise)
    }

    fn set_time_left(&mut self, seconds: f64) {
        self.0.set_time_left(seconds);
    }

    fn start_from(&mut self, x: Input, u: Option<Input>, weights: Option<Input>) -> PyResult<()> {
        let vector = |array: Input| array.as_array().to_vec();
        let u = u.map_or_else(|| vec![0.0; self.0.sharing().scenario_length()], vector);
        self.0
            .start_from(WarmStart { x: vector(x), u, weights: weights.map(vector) })
            .map_err(raise)
    }

    /// The node vector of the averages of a table of scenarios by listed variables.
    fn node_vector<'py>(&self, py: Python<'py>, x: Input) -> PyResult<Array<'py>> {
        let (sharing, x) = (self.0.sharing(), x.as_slice()?);
        if x.len() != sharing.scenarios() * sharing.listed() {
            return Err(PyValueError::new_err("the table does not fit the problem"));
        }
        let rows =
            (0..sharing.scenarios()).map(|s| &x[s * sharing.listed()..][..sharing.span(s).len()]);
        Ok(PyArray1::from_vec(py, sharing.average(&rows.flatten().copied().collect::<Vec<_>>())))
    }

    fn offer(&mut self, bound: f64, policy: Option<(Input, Input, f64, f64)>) {
        let policy = policy.map(|(x, costs, objective, magnitude)| Policy {
            x: x.as_array().to_vec(),
            costs: costs.as_array().to_vec(),
            objective,
            magnitude,
        });
        self.0.offer(bound, policy);
    }

    /// False if the time ran out first.
    fn advance(&mut self, py: Python, left: u64) -> PyResult<bool> {
        in_time(py.detach(|| self.0.advance(left))).map(|done| done.is_some())
    }

    fn secure(&mut self, py: Python) -> PyResult<bool> {
        in_time(py.detach(|| self.0.secure())).map(|done| done.is_some())
    }

    fn conclude(&mut self, py: Python) -> PyResult<bool> {
        in_time(py.detach(|| self.0.conclude())).map(|done| done.is_some())
    }

    fn close(&mut self, py: Python) {
        py.detach(|| self.0.close());
    }

    /// The status, and either the scenario to blame or which sides of the proof were found.
    fn verdict(&self) -> Option<(&'static str, Option<usize>, bool, bool)> {
        Some(match self.0.verdict()? {
            Verdict::Optimal => ("optimal", None, true, true),
            Verdict::Converged { bound, policy } => ("converged", None, bound, policy),
            Verdict::Infeasible(scenario) => ("infeasible", scenario, false, false),
            Verdict::Unbounded(scenario) => ("unbounded", scenario, false, false),
        })
    }

    fn progress<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (now, fields) = (self.0.progress(), PyDict::new(py));
        for (name, count) in
            [("passes", now.passes), ("solves", now.solves), ("max_delay", now.steps.max_delay)]
        {
            fields.set_item(name, count)?;
        }
        for (name, value) in [
            ("objective", now.objective),
            ("incumbent", now.incumbent),
            ("bound", now.bound),
            ("gap", now.gap),
            ("primal_residual", now.primal_residual),
            ("dual_residual", now.dual_residual),
            ("mu", now.mu),
            ("stepsize", now.steps.stepsize),
            ("mean_delay", now.steps.mean_delay),
        ] {
            fields.set_item(name, value)?;
        }
        Ok(fields)
    }

    fn policy<'py>(&self, py: Python<'py>) -> Option<PolicyParts<'py>> {
        self.0.policy().map(|policy| parts(py, policy))
    }

    /// Solves for the scenarios' own variables if asked to and there is time; else they are NaN.
    fn consensus<'py>(&mut self, py: Python<'py>, solve: bool) -> PyResult<PolicyParts<'py>> {
        let solved = if solve { in_time(py.detach(|| self.0.consensus()))? } else { None };
        Ok(parts(py, &solved.unwrap_or_else(|| self.0.averages())))
    }

    fn warm_start<'py>(&self, py: Python<'py>) -> Option<(Array<'py>, Array<'py>, Array<'py>)> {
        let WarmStart { x, u, weights } = self.0.warm_start()?;
        Some((
            PyArray1::from_vec(py, x),
            PyArray1::from_vec(py, u),
            PyArray1::from_vec(py, weights?),
        ))
    }

    fn certificate_share(&self) -> f64 {
        self.0.certificate_share()
    }
}

fn parts<'py>(py: Python<'py>, policy: &Policy) -> PolicyParts<'py> {
    let array = |values| PyArray1::from_slice(py, values);
    (array(&policy.x), array(&policy.costs), policy.objective, policy.magnitude)
}

fn in_time<T>(outcome: rph_core::Result<T>) -> PyResult<Option<T>> {
    match outcome {
        Err(Error::Stopped) => Ok(None),
        other => other.map(Some).map_err(raise),
    }
}
