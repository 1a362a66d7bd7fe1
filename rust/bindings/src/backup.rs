//! The simplex code behind rph's own, as a Python function.

use numpy::PyArray1;
use pyo3::prelude::*;
use rph_core::Result;
use rph_core::oracle::{Backup, Place, Program};

use crate::foreign::{Stop, foreign};
use crate::run::Array;

type Entries<'py> = (Array<'py>, Bound<'py, PyArray1<i64>>, Bound<'py, PyArray1<i64>>);

/// One that follows `rph._backends.highs.optimal_basis`.
pub struct Function(pub Py<PyAny>);

impl Backup for Function {
    fn basis(&self, program: &Program, stop: &rph_core::Stop) -> Result<Option<Vec<Place>>> {
        let codes: Option<Vec<u8>> = Python::attach(|py| {
            let (entries, cost, lower, upper) = arrays(py, program);
            self.0.bind(py).call1((entries, cost, lower, upper, Stop(stop.clone())))?.extract()
        })
        .map_err(foreign)?;
        stop.check()?;
        let place = |code: u8| match code {
            0 => Place::Lower,
            1 => Place::Basic,
            2 => Place::Upper,
            _ => Place::Between,
        };
        Ok(codes.map(|codes| codes.into_iter().map(place).collect()))
    }
}

/// The entries with their rows and columns, the costs, and the lines' bounds.
pub fn arrays<'py>(
    py: Python<'py>,
    program: &Program,
) -> (Entries<'py>, Array<'py>, Array<'py>, Array<'py>) {
    let (rows, columns): (Vec<i64>, Vec<i64>) =
        program.rows.entries().map(|(row, column)| (row as i64, column as i64)).unzip();
    let [values, cost, lower, upper] =
        [program.entries, program.cost, program.lower, program.upper]
            .map(|numbers| PyArray1::from_slice(py, numbers));
    ((values, PyArray1::from_vec(py, rows), PyArray1::from_vec(py, columns)), cost, lower, upper)
}
