//! The core's branch and bound for Python, and Python's full solver for the core.

use numpy::PyArray1;
use pyo3::prelude::*;
use rph_core::Result;
use rph_core::branching::{Found, Limits, MipSolver, solve_unscaled};
use rph_core::lp::Program;

use crate::error::raise;
use crate::foreign::{Stop, foreign};
use crate::lp::{arrays, linear_program};
use crate::native::indices;
use crate::run::{Array, Input};

/// Of a linear `rph._program.flat.FlatProgram`, without its constant: the points, the bound,
/// whether the limits are met, and the work.
#[pyfunction]
pub fn branch_and_bound<'py>(
    py: Python<'py>,
    program: Bound<'py, PyAny>,
    integer: Bound<'py, PyAny>,
    start: Option<Input>,
    limits: (f64, f64, f64),
) -> PyResult<(Vec<Array<'py>>, f64, bool, f64)> {
    let ((absolute, relative, seconds), constant) =
        (limits, program.getattr("constant")?.extract()?);
    let limits = Limits { relative, constant, seconds, ..Limits::within(absolute) };
    let (start, integer) = (start.map(|x| x.as_array().to_vec()), indices(integer)?);
    let program = linear_program(&program)?;
    let solve = || solve_unscaled(program, &integer, start, limits);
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
