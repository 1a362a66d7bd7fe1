//! The core's errors as Python exceptions.

use pyo3::exceptions::PyMemoryError;
use pyo3::prelude::*;
use rph_core::Error;

pyo3::import_exception!(rph._errors, ModelError);
pyo3::import_exception!(rph._errors, SolveError);

pub fn raise(error: Error) -> PyErr {
    match error {
        Error::Model(message) => ModelError::new_err(message),
        Error::Memory(_) => PyMemoryError::new_err(error.to_string()),
        Error::Foreign(error) => match error.downcast::<PyErr>() {
            Ok(original) => *original,
            Err(other) => SolveError::new_err(other.to_string()),
        },
        other => SolveError::new_err(other.to_string()),
    }
}
