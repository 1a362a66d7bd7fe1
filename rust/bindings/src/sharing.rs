//! The shared variables of a tree, for the algorithms that are written in Python.

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use rph_core::model::MIN_MASS;
use rph_core::model::descent::{Deciders, Descent, Reply, Task};

use crate::error::raise;
use crate::tree::Tree;

type Array<'py, T> = Bound<'py, PyArray1<T>>;

#[pyclass(frozen, module = "rph._core")]
pub struct Sharing(rph_core::model::Sharing);

#[pymethods]
impl Sharing {
    #[new]
    fn new(tree: &Tree, widths: Vec<usize>) -> PyResult<Self> {
        rph_core::model::Sharing::new(tree.0.clone(), &widths, MIN_MASS).map(Self).map_err(raise)
    }

    fn masses<'py>(&self, py: Python<'py>) -> Array<'py, f64> {
        PyArray1::from_slice(py, self.0.masses())
    }

    /// How many variables each scenario shares.
    fn lengths<'py>(&self, py: Python<'py>) -> Array<'py, i64> {
        PyArray1::from_iter(py, (0..self.0.scenarios()).map(|s| self.0.span(s).len() as i64))
    }

    /// For each entry of a scenario vector, its index in a node vector.
    fn slots<'py>(&self, py: Python<'py>) -> Array<'py, i64> {
        let mut slots = Vec::new();
        self.0.each(|_, _, shared, _| slots.push(shared as i64));
        PyArray1::from_vec(py, slots)
    }

    /// The node vector of a scenario vector's bundle averages.
    fn average<'py>(&self, values: PyReadonlyArray1<'py, f64>) -> PyResult<Array<'py, f64>> {
        let slice = fitting(values.as_slice()?, self.0.scenario_length())?;
        Ok(PyArray1::from_vec(values.py(), self.0.average(slice)))
    }

    /// Runs a descent from a node vector of targets, and returns the decisions or None.
    ///
    /// `preferred` scenarios decide the nodes on their paths, later ones first. `decide` gets a
    /// list of (scenario, start, values): the values up to `start` are fixed, and the rest are the
    /// node's targets. It returns the node's decision for each, or None where there is none.
    fn descend<'py>(
        &self,
        targets: Vec<f64>,
        preferred: Vec<usize>,
        decide: Bound<'py, PyAny>,
    ) -> PyResult<Option<Array<'py, f64>>> {
        let (py, sharing, mut deciders) = (decide.py(), &self.0, Deciders::new());
        fitting(&targets, sharing.node_length())?;
        for scenario in preferred.into_iter().filter(|&scenario| scenario < sharing.scenarios()) {
            deciders.extend(sharing.tree.path(scenario).iter().map(|&node| (node, scenario)));
        }
        let solve = |descent: &Descent, tasks: &[Task]| -> PyResult<Vec<Reply>> {
            let question = |&Task { stage, scenario }: &Task| {
                let (mut values, span) = (Vec::new(), sharing.stage(stage));
                sharing.gather(scenario, &descent.nodes, &mut values);
                (scenario, span.start, PyArray1::from_slice(py, &values[..span.end]))
            };
            let shared = tasks.iter().filter(|&&task| !descent.is_leaf(task));
            let answers = decide.call1((shared.map(question).collect::<Vec<_>>(),))?;
            let mut answers = answers.extract::<Vec<Option<Vec<f64>>>>()?.into_iter();
            let reply = |&task: &Task| match descent.is_leaf(task) {
                true => Reply::Decided(Vec::new()),
                false => answers.next().flatten().map_or(Reply::Infeasible, Reply::Decided),
            };
            Ok(tasks.iter().map(reply).collect())
        };
        let everyone: Vec<usize> = (0..sharing.scenarios()).collect();
        let mut descent = Descent::new(sharing, targets);
        let is_complete = descent.complete(&everyone, &mut deciders, solve)?;
        Ok(is_complete.then(|| PyArray1::from_vec(py, descent.nodes)))
    }
}

fn fitting(vector: &[f64], length: usize) -> PyResult<&[f64]> {
    let misfit = || PyValueError::new_err("the vector does not fit the tree");
    (vector.len() == length).then_some(vector).ok_or_else(misfit)
}
