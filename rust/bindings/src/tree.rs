//! The scenario tree.

use std::sync::Arc;

use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::error::raise;

#[pyclass(frozen, module = "rph._core")]
pub struct Tree(pub Arc<rph_core::model::Tree>);

#[pymethods]
impl Tree {
    #[new]
    fn new(labels: PyReadonlyArray2<i64>, probabilities: PyReadonlyArray1<f64>) -> PyResult<Self> {
        let labels = labels.as_array();
        let flat: Vec<i64> = labels.iter().copied().collect();
        let tree =
            rph_core::model::Tree::new(&flat, labels.ncols(), &probabilities.as_array().to_vec());
        Ok(Self(Arc::new(tree.map_err(raise)?)))
    }

    fn nodes<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray2<i64>>> {
        let tree = &self.0;
        let nodes = (0..tree.scenarios()).flat_map(|s| tree.path(s)).map(|&node| node as i64);
        PyArray1::from_iter(py, nodes).reshape([tree.scenarios(), tree.stages()])
    }

    fn probabilities<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        PyArray1::from_slice(py, self.0.probabilities())
    }
}
