//! `rph._core`: the core crate as Python sees it. `python/rph/_core.pyi` is its stub.

mod benders;
mod call;
mod certificate;
mod error;
mod foreign;
mod interior;
mod lp;
mod mip;
mod native;
mod poll;
mod run;
mod sddp;
mod sharing;
mod tree;

use pyo3::prelude::*;

#[pyfunction]
#[pyo3(signature = (objective, bound, zero=0.0))]
fn relative_gap(objective: f64, bound: f64, zero: f64) -> f64 {
    rph_core::runtime::relative_gap(objective, bound, zero)
}

#[pyfunction]
fn objective_noise(magnitude: f64, cost_scale: f64, tol: f64) -> f64 {
    rph_core::runtime::objective_noise(magnitude, cost_scale, tol)
}

#[pyfunction]
fn allowed_error(objective: f64, zero: f64, tol: f64) -> f64 {
    rph_core::runtime::allowed_error(objective, zero, tol)
}

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<call::Calls>()?;
    module.add_class::<benders::BendersRun>()?;
    module.add_class::<benders::Subtrees>()?;
    module.add_class::<foreign::Stop>()?;
    module.add_class::<interior::Interior>()?;
    module.add_class::<lp::Simplex>()?;
    module.add_class::<native::Native>()?;
    module.add_class::<run::Policy>()?;
    module.add_class::<run::Run>()?;
    module.add_class::<sddp::SddpGraph>()?;
    module.add_class::<sddp::SddpPolicy>()?;
    module.add_class::<sddp::SddpRun>()?;
    module.add_class::<sharing::Sharing>()?;
    module.add_class::<tree::Tree>()?;
    module.add_function(wrap_pyfunction!(mip::branch_and_bound, module)?)?;
    module.add_function(wrap_pyfunction!(benders::by_likeness, module)?)?;
    module.add_function(wrap_pyfunction!(certificate::is_ray, module)?)?;
    module.add_function(wrap_pyfunction!(certificate::proved_violation, module)?)?;
    module.add_function(wrap_pyfunction!(allowed_error, module)?)?;
    module.add_function(wrap_pyfunction!(objective_noise, module)?)?;
    module.add_function(wrap_pyfunction!(relative_gap, module)?)
}
