//! `rph._core`: the core crate as Python sees it. `python/rph/_core.pyi` is its stub.

mod call;
mod error;
mod foreign;
mod native;
mod run;
mod tree;

use pyo3::prelude::*;

#[pyfunction]
fn counts() -> Vec<u64> {
    rph_core::COUNTS.iter().map(|c| c.swap(0, std::sync::atomic::Ordering::Relaxed)).collect()
} // TUNING

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(counts, module)?)?; // TUNING
    module.add_class::<call::Calls>()?;
    module.add_class::<foreign::Stop>()?;
    module.add_class::<native::Native>()?;
    module.add_class::<run::Run>()?;
    module.add_class::<tree::Tree>()?;
    Ok(())
}
