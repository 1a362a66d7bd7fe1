//! `rph._core`: the core crate as Python sees it. `python/rph/_core.pyi` is its stub.

mod error;
mod tree;

use pyo3::prelude::*;

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<tree::Tree>()?;
    Ok(())
}
