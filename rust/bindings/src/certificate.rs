//! The core's checks of certificates, for an `rph._program.flat.FlatProgram`.

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use rph_core::model::certificate::{ConicProgram, StandardCone, Triplets};

use crate::native::{floats, indices};
use crate::run::Input;

/// By how much every point must violate the rows according to these duals, or 0.
#[pyfunction]
pub fn proved_violation(py: Python, program: Bound<PyAny>, duals: Input) -> PyResult<f64> {
    let (program, duals) = (conic(&program)?, duals.as_array().to_vec());
    check_length(&duals, program.rows.len())?;
    Ok(py.detach(|| program.violation(&duals)))
}

#[pyfunction]
pub fn is_ray(py: Python, program: Bound<PyAny>, direction: Input) -> PyResult<bool> {
    let (program, direction) = (conic(&program)?, direction.as_array().to_vec());
    check_length(&direction, program.columns.len())?;
    Ok(py.detach(|| program.is_ray(&direction)))
}

fn check_length(vector: &[f64], length: usize) -> PyResult<()> {
    let misfit = || PyValueError::new_err("a certificate does not fit its program");
    if vector.len() == length { Ok(()) } else { Err(misfit()) }
}

fn conic(program: &Bound<PyAny>) -> PyResult<ConicProgram> {
    let bounds = |lower, upper| -> PyResult<_> {
        Ok(floats(program, lower)?.into_iter().zip(floats(program, upper)?).collect())
    };
    let triplets = |name| -> PyResult<Triplets> {
        let matrix = program.getattr(name)?.call_method0("tocoo")?;
        let (rows, columns) = (indices(matrix.getattr("row")?)?, indices(matrix.getattr("col")?)?);
        let entries = rows.into_iter().zip(columns).zip(floats(&matrix, "data")?);
        Ok(entries.map(|((i, j), a)| (i, j, a)).filter(|entry| entry.2 != 0.0).collect())
    };
    let mut end: usize = program.getattr("linear_rows")?.extract()?;
    let cone = |(kind, rows, exponent): (String, usize, f64)| {
        end += rows;
        let kind = match kind.as_str() {
            "soc" => StandardCone::SecondOrder,
            "exp" => StandardCone::Exponential,
            "pow" => StandardCone::Power(exponent),
            _ => StandardCone::Semidefinite,
        };
        (kind, end - rows..end)
    };
    Ok(ConicProgram {
        cost: floats(program, "cost")?,
        hessian: triplets("hessian")?,
        matrix: triplets("matrix")?,
        columns: bounds("lower", "upper")?,
        rows: bounds("row_lower", "row_upper")?,
        cones: program.getattr("cones")?.extract::<Vec<_>>()?.into_iter().map(cone).collect(),
    })
}
