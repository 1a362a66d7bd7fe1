//! `rph._core`: the core crate as Python sees it. `python/rph/_core.pyi` is its stub.

mod call;
mod error;
mod foreign;
mod native;
mod run;
mod tree;

use pyo3::prelude::*;

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<call::Calls>()?;
    module.add_class::<foreign::Stop>()?;
    module.add_class::<native::Native>()?;
    module.add_class::<run::Run>()?;
    module.add_class::<tree::Tree>()?;
    Ok(())
}
