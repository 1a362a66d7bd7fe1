//! What a run's driver looks at while it waits for the workers.

use pyo3::prelude::*;
use rph_core::runtime::Poll;

use crate::foreign::foreign;

/// Handles signals. With a `rph._solvers.race.control.Control`, it also holds the workers while others
/// have the turn.
pub fn poll(turn: Option<Py<PyAny>>) -> Poll {
    Box::new(move |stop| {
        Python::attach(|py| {
            py.check_signals()?;
            if let Some(turn) = &turn
                && turn.call_method0(py, "is_over")?.is_truthy(py)?
            {
                stop.pause_during(|| turn.call_method0(py, "wait"))?;
            }
            Ok(())
        })
        .map_err(foreign)
    })
}
