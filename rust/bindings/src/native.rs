//! The native oracle, built from `rph._program.family.Family` objects.

use std::sync::Arc;

use numpy::{PyArray1, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;
use rph_core::linalg::Pattern;
use rph_core::lp::Fallback;
use rph_core::model::{Cone, Family};
use rph_core::oracle::{Call, Kind, Oracle, Outcome};
use rph_core::runtime::{ForkJoin, deadline_in};
use rph_core::{Error, Result};

use crate::call::Calls;
use crate::error::raise;
use crate::foreign::Stop;
use crate::lp::{Function, STATUSES};
use crate::poll::poll;

#[pyclass(frozen, module = "rph._core")]
pub struct Native(pub Arc<rph_core::oracle::Native>);

#[pymethods]
impl Native {
    /// Integer columns are taken as continuous: the caller has to see to them.
    #[new]
    #[pyo3(signature = (families, workers, warm, fallback=None))]
    fn new(
        py: Python,
        families: Vec<Bound<PyAny>>,
        workers: usize,
        warm: bool,
        fallback: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        let families = families.iter().map(family).collect::<PyResult<Vec<_>>>()?;
        let oracle = py.detach(|| rph_core::oracle::Native::new(&families, workers, warm));
        let fallback = fallback.map(|function| Box::new(Function(function)) as Box<dyn Fallback>);
        Ok(Self(Arc::new(oracle.map_err(raise)?.with_fallback(fallback))))
    }

    fn scales<'py>(&self, py: Python<'py>) -> (Bound<'py, PyArray1<f64>>, f64) {
        let (listed, cost) = self.0.scales();
        (PyArray1::from_vec(py, listed), cost)
    }

    /// These scenarios' bases end to end, as places in `STATUSES`, and the length of each.
    fn bases<'py>(
        &self,
        py: Python<'py>,
        scenarios: usize,
    ) -> (Bound<'py, PyArray1<u8>>, Vec<usize>) {
        let bases: Vec<_> = (0..scenarios).map(|scenario| self.0.basis(scenario)).collect();
        let codes = bases.iter().flatten().map(|&place| place as u8);
        (PyArray1::from_iter(py, codes), bases.iter().map(Vec::len).collect())
    }

    /// Takes what `bases` gave.
    fn start_from(&self, codes: PyReadonlyArray1<u8>, lengths: Vec<usize>) {
        let codes = codes.as_array();
        let mut places = codes.iter().map(|&code| STATUSES[usize::from(code) % STATUSES.len()]);
        for (scenario, length) in lengths.into_iter().enumerate() {
            self.0.start_from(scenario, places.by_ref().take(length).collect());
        }
    }

    /// The work of solving a scenario by itself.
    fn first_work(&self, py: Python, scenario: usize) -> PyResult<f64> {
        let mut calls = [Call::default()];
        calls[0].reset(scenario, Kind::Bound, 1.0, 1e-7);
        py.detach(|| self.0.solve(0, &mut calls, &rph_core::Stop::default())).map_err(raise)?;
        Ok(calls[0].answer.work)
    }

    /// A scenario's own optimum in its first `wanted` listed variables, if it finds one in time.
    fn optimum(
        &self,
        py: Python,
        scenario: usize,
        wanted: usize,
        seconds: f64,
        turn: Option<Py<PyAny>>,
    ) -> PyResult<Option<Vec<f64>>> {
        let mut calls = [Call::default()];
        calls[0].reset(scenario, Kind::Policy, 1.0, 1e-9);
        calls[0].wanted = wanted;
        let outcome = py.detach(|| {
            let mut thread = ForkJoin::new(1, poll(turn))?;
            thread.deadline = deadline_in(seconds);
            thread.run(|| self.0.solve(0, &mut calls, &thread.stop))
        });
        match outcome {
            Err(error @ Error::Foreign(_)) => Err(raise(error)),
            other => Ok(other
                .and_then(|()| calls[0].require_solved())
                .ok()
                .map(|()| calls[0].answer.y.clone())),
        }
    }

    /// For each row of `fixed`, that scenario's first `wanted` listed variables at its optimum and
    /// then its cost, end to end. They are NaN where it has none, or after a stop.
    fn optima<'py>(
        &self,
        py: Python<'py>,
        fixed: PyReadonlyArray2<f64>,
        wanted: usize,
        stop: &Stop,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let fixed: Vec<_> = fixed.as_array().rows().into_iter().map(|row| row.to_vec()).collect();
        let answers = match py.detach(|| self.0.optima(&fixed, wanted, &stop.0)) {
            Err(Error::Stopped) => Vec::new(),
            other => other.map_err(raise)?,
        };
        let mut table = vec![f64::NAN; fixed.len() * (wanted + 1)];
        for (row, answer) in table.chunks_mut(wanted + 1).zip(answers) {
            if answer.outcome == Outcome::Solved {
                row[..wanted].copy_from_slice(&answer.y);
                row[wanted] = answer.cost;
            }
        }
        Ok(PyArray1::from_vec(py, table))
    }

    /// After a stop, the calls that are left stay unanswered.
    fn solve(
        &self,
        py: Python,
        worker: usize,
        mut calls: PyRefMut<Calls>,
        stop: &Stop,
    ) -> PyResult<()> {
        let calls = &mut calls.0;
        match py.detach(|| self.0.solve(worker, calls, &stop.0)) {
            Err(Error::Stopped) => Ok(()),
            other => other.map_err(raise),
        }
    }
}

/// An attribute that is a vector.
pub fn floats(owner: &Bound<PyAny>, name: &str) -> PyResult<Vec<f64>> {
    Ok(owner.getattr(name)?.extract::<PyReadonlyArray1<f64>>()?.as_array().to_vec())
}

pub fn indices(array: Bound<PyAny>) -> PyResult<Vec<usize>> {
    let array = array.call_method1("astype", ("int64",))?;
    Ok(array.extract::<PyReadonlyArray1<i64>>()?.as_array().iter().map(|&i| i as usize).collect())
}

pub fn pattern(pattern: Bound<PyAny>, width: usize) -> PyResult<Pattern> {
    let narrow = |index| u32::try_from(index).unwrap_or(u32::MAX);
    let rows = indices(pattern.getattr("indices")?)?.into_iter().map(narrow).collect();
    Pattern::new(indices(pattern.getattr("indptr")?)?, rows, width).map_err(raise)
}

pub fn cone((kind, rows, exponent): (String, usize, f64)) -> Result<Cone> {
    match kind.as_str() {
        "soc" => Ok(Cone::SecondOrder(rows)),
        "exp" => Ok(Cone::Exponential(0.0)),
        "pow" => Ok(Cone::Power(exponent)),
        _ => Err(Error::Model(format!("the native oracle has no {kind} cone"))),
    }
}

pub fn family(family: &Bound<PyAny>) -> PyResult<Family> {
    let structure = family.getattr("structure")?;
    let cones: Vec<(String, usize, f64)> = structure.getattr("cones")?.extract()?;
    Ok(Family {
        matrix: pattern(structure.getattr("matrix")?, structure.getattr("rows")?.extract()?)?,
        hessian: pattern(structure.getattr("hessian")?, structure.getattr("columns")?.extract()?)?,
        cones: cones.into_iter().map(cone).collect::<Result<_>>().map_err(raise)?,
        listed: indices(structure.getattr("listed")?)?,
        unlikely: structure.getattr("unlikely")?.extract()?,
        stages: structure.getattr("stages")?.extract()?,
        base: floats(family, "base")?,
        scenarios: indices(family.getattr("scenarios")?)?,
        positions: indices(family.getattr("positions")?)?,
        values: family
            .getattr("values")?
            .extract::<PyReadonlyArray2<f64>>()?
            .as_array()
            .iter()
            .copied()
            .collect(),
    })
}
