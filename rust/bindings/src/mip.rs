//! The core's branch and bound for Python, and Python's full solver for the core.

use numpy::PyArray1;
use pyo3::prelude::*;
use rph_core::Result;
use rph_core::branching::{Found, Limits, MipSolver, solve_unscaled};
use rph_core::linalg::Pattern;
use rph_core::oracle::Program;

use crate::backup::arrays;
use crate::error::raise;
use crate::foreign::{Stop, foreign};
use crate::native::indices;
use crate::run::{Array, Input};

/// Of a linear `rph._program.flat.FlatProgram`, without its constant: the points, the bound, whether
/// the limits are met, and the work.
#[pyfunction]
pub fn branch_and_bound<'py>(
    py: Python<'py>,
    program: Bound<'py, PyAny>,
    integer: Bound<'py, PyAny>,
    start: Option<Input>,
    limits: (f64, f64, f64),
) -> PyResult<(Vec<Array<'py>>, f64, bool, f64)> {
    let floats = |owner: &Bound<PyAny>, name: &str| -> PyResult<Vec<f64>> {
        Ok(owner.getattr(name)?.extract::<Input>()?.as_array().to_vec())
    };
    let lines = |columns, rows| -> PyResult<_> {
        Ok([floats(&program, columns)?, floats(&program, rows)?].concat())
    };
    let (matrix, cost) = (program.getattr("matrix")?, floats(&program, "cost")?);
    let places = |name| indices(matrix.getattr(name)?.call_method1("astype", ("int64",))?);
    let columns = places("indices")?.into_iter().map(|j| j as u32).collect();
    let rows = Pattern::new(places("indptr")?, columns, cost.len()).map_err(raise)?;
    let (entries, integer) = (floats(&matrix, "data")?, indices(integer)?);
    let bounds = (lines("lower", "row_lower")?, lines("upper", "row_upper")?);
    let ((absolute, relative, seconds), constant) =
        (limits, program.getattr("constant")?.extract()?);
    let limits = Limits { relative, constant, seconds, ..Limits::within(absolute) };
    let start = start.map(|x| x.as_array().to_vec());
    let solve = || solve_unscaled((rows, entries), &cost, bounds, &integer, start, limits);
    let Found { points, bound, is_final, work } = py.detach(solve).map_err(raise)?;
    Ok((points.into_iter().map(|x| PyArray1::from_vec(py, x)).collect(), bound, is_final, work))
}

/// One that follows `rph._backends.mip.integer_optimum`.
pub struct MipFunction(pub Py<PyAny>);

impl MipSolver for MipFunction {
    fn solve(
        &self,
        program: &Program,
        integer: &[usize],
        start: Option<&[f64]>,
        limits: Limits,
        stop: &rph_core::Stop,
    ) -> Result<Found> {
        let found = Python::attach(|py| {
            let start = start.map(|x| PyArray1::from_slice(py, x));
            let limits = (limits.absolute, limits.nodes, limits.seconds);
            let arguments = (arrays(py, program), integer, start, limits, Stop(stop.clone()));
            let (points, bound, work): (Vec<Input>, _, _) =
                self.0.bind(py).call1(arguments)?.extract()?;
            let points = points.iter().map(|x| x.as_array().to_vec()).collect();
            Ok(Found { points, bound, is_final: true, work })
        })
        .map_err(foreign)?;
        stop.check()?;
        Ok(found)
    }
}
