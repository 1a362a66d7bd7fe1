//! An oracle written in Python, as the master sees it.

use pyo3::prelude::*;
use rph_core::oracle::{Call, Oracle, Outcome, Placement};
use rph_core::{Error, Result};

use crate::call::Calls;

/// True once the run wants the work in hand abandoned.
#[pyclass(frozen, module = "rph._core")]
pub struct Stop(pub rph_core::Stop);

#[pymethods]
impl Stop {
    #[new]
    fn new() -> Self {
        Self(rph_core::Stop::default())
    }

    fn __bool__(&self) -> bool {
        self.0.peek()
    }

    /// As `bool`, but it waits while the run is paused.
    fn wait(&self, py: Python) -> bool {
        self.0.peek() || py.detach(|| self.0.is_raised())
    }

    fn set(&self) {
        self.0.set(true);
    }
}

/// Any object that follows `rph._oracles.base.Oracle`.
pub struct Foreign {
    pub object: Py<PyAny>,
    pub scenarios: usize,
}

pub fn foreign(error: PyErr) -> Error {
    Error::Foreign(Box::new(error))
}

impl Foreign {
    /// A count that the object cannot give is taken as 1; its `solve` will show what is wrong.
    fn count(
        &self,
        ask: impl for<'py> FnOnce(&Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>>,
    ) -> usize {
        Python::attach(|py| ask(self.object.bind(py))?.extract()).unwrap_or(1)
    }
}

impl Oracle for Foreign {
    fn workers(&self) -> usize {
        self.count(|object| object.call_method0("workers"))
    }

    fn batch(&self, worker: usize) -> usize {
        self.count(|object| object.call_method1("batch", (worker,)))
    }

    fn placement(&self) -> Result<Option<Placement>> {
        let given: Option<(Vec<usize>, _)> =
            Python::attach(|py| self.object.bind(py).call_method0("placement")?.extract())
                .map_err(foreign)?;
        match given {
            Some((owners, _)) if owners.len() != self.scenarios => {
                Err(Error::Solve("an oracle must name one owner for each scenario".into()))
            }
            given => Ok(given.map(|(owners, copies)| Placement::new(owners, copies))),
        }
    }

    fn solve(&self, worker: usize, calls: &mut [Call], stop: &rph_core::Stop) -> Result<()> {
        calls.iter_mut().for_each(|call| call.answer.outcome = Outcome::Failed);
        Python::attach(|py| {
            let batch = Bound::new(py, Calls(calls.to_vec()))?;
            self.object.call_method1(py, "solve", (worker, &batch, Stop(stop.clone())))?;
            calls.swap_with_slice(&mut batch.try_borrow_mut()?.0);
            Ok(())
        })
        .map_err(foreign)?;
        stop.check()
    }
}
