//! A batch of calls to an oracle. It travels as two flat arrays, one each way.

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::exceptions::{PyIndexError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rph_core::oracle::{Answer, Call, Kind, Outcome};

const KINDS: [(Kind, &str); 4] =
    [(Kind::Step, "step"), (Kind::Bound, "bound"), (Kind::Policy, "policy"), (Kind::Ray, "ray")];
pub const OUTCOMES: [(Outcome, &str); 4] = [
    (Outcome::Solved, "solved"),
    (Outcome::Infeasible, "infeasible"),
    (Outcome::Unbounded, "unbounded"),
    (Outcome::Failed, "failed"),
];

#[pyclass(module = "rph._core")]
pub struct Calls(pub Vec<Call>);

#[pymethods]
impl Calls {
    /// From the array that `questions` gave.
    #[new]
    fn new(questions: PyReadonlyArray1<f64>) -> PyResult<Self> {
        let (mut reader, mut calls) = (Reader(questions.as_slice()?), Vec::new());
        while !reader.0.is_empty() {
            let [scenario, kind, cost_weight, accuracy, may_approximate, solved, wanted] =
                reader.numbers()?;
            calls.push(Call {
                scenario: scenario as usize,
                kind: KINDS.get(kind as usize).ok_or_else(garbled)?.0,
                cost_weight,
                accuracy,
                may_approximate: may_approximate > 0.0,
                solved: (solved >= 0.0).then_some(solved as usize),
                wanted: wanted as usize,
                linear: reader.vector()?,
                weight: reader.vector()?,
                center: reader.vector()?,
                fixed: reader.vector()?,
                answer: Answer::default(),
            });
        }
        Ok(Self(calls))
    }

    fn __len__(&self) -> usize {
        self.0.len()
    }

    fn scenarios(&self) -> Vec<usize> {
        self.0.iter().map(|call| call.scenario).collect()
    }

    /// Of all the answers together.
    fn work(&self) -> f64 {
        self.0.iter().map(|call| call.answer.work).sum()
    }

    /// Counts work that went into the batch as a whole.
    fn add_work(&mut self, work: f64) {
        self.0.iter_mut().take(1).for_each(|call| call.answer.work += work);
    }

    #[pyo3(signature = (places=None))]
    fn questions<'py>(
        &self,
        py: Python<'py>,
        places: Option<Vec<usize>>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let mut flat = Vec::new();
        for place in places.unwrap_or_else(|| (0..self.0.len()).collect()) {
            let call = self.0.get(place).ok_or_else(missing)?;
            let solved = call.solved.map_or(-1.0, |solved| solved as f64);
            let kind = call.kind as u8 as f64;
            flat.extend([
                call.scenario as f64,
                kind,
                call.cost_weight,
                call.accuracy,
                f64::from(call.may_approximate),
                solved,
                call.wanted as f64,
            ]);
            for vector in [&call.linear, &call.weight, &call.center, &call.fixed] {
                write(&mut flat, vector);
            }
        }
        Ok(PyArray1::from_vec(py, flat))
    }

    fn answers<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        let mut flat = Vec::new();
        for Call { answer, .. } in &self.0 {
            flat.extend([
                answer.outcome as u8 as f64,
                answer.cost,
                answer.magnitude,
                answer.error,
                answer.bound,
                answer.work,
                f64::from(answer.fell_back),
            ]);
            write(&mut flat, &answer.y);
            write(&mut flat, &answer.slope);
        }
        PyArray1::from_vec(py, flat)
    }

    /// Takes the array that `answers` gave for the same places.
    #[pyo3(signature = (answers, places=None))]
    fn set_answers(
        &mut self,
        answers: PyReadonlyArray1<f64>,
        places: Option<Vec<usize>>,
    ) -> PyResult<()> {
        let mut reader = Reader(answers.as_slice()?);
        for place in places.unwrap_or_else(|| (0..self.0.len()).collect()) {
            let [outcome, cost, magnitude, error, bound, work, fell_back] = reader.numbers()?;
            let outcome = OUTCOMES.get(outcome as usize).ok_or_else(garbled)?.0;
            let (y, slope) = (reader.vector()?, reader.vector()?);
            self.0.get_mut(place).ok_or_else(missing)?.answer = Answer {
                outcome,
                y,
                cost,
                magnitude,
                error,
                slope,
                bound,
                work,
                fell_back: fell_back > 0.0,
            };
        }
        Ok(())
    }

    /// Notes that a call's answer came from another solver than the one that was asked first.
    fn mark_fallback(&mut self, place: usize) -> PyResult<()> {
        self.0.get_mut(place).ok_or_else(missing)?.answer.fell_back = true;
        Ok(())
    }

    fn fallbacks(&self) -> usize {
        self.0.iter().filter(|call| call.answer.fell_back).count()
    }

    /// One call's fields by name.
    fn question<'py>(&self, py: Python<'py>, place: usize) -> PyResult<Bound<'py, PyDict>> {
        let (call, fields) = (self.0.get(place).ok_or_else(missing)?, PyDict::new(py));
        fields.set_item("scenario", call.scenario)?;
        fields.set_item("kind", KINDS[call.kind as usize].1)?;
        fields.set_item("cost_weight", call.cost_weight)?;
        fields.set_item("accuracy", call.accuracy)?;
        fields.set_item("wanted", call.wanted)?;
        let vectors = [&call.linear, &call.weight, &call.center, &call.fixed];
        for (name, vector) in ["linear", "weight", "center", "fixed"].into_iter().zip(vectors) {
            fields.set_item(name, PyArray1::from_slice(py, vector))?;
        }
        Ok(fields)
    }

    /// Answers one call. `y` holds all the listed variables, and `gap` is how far the call's
    /// objective at `y` may lie above its least value: infinite where nothing is proved.
    #[pyo3(signature = (place, outcome, y=Vec::new(), cost=0.0, magnitude=0.0, gap=f64::INFINITY, work=1e6))]
    #[allow(clippy::too_many_arguments, reason = "these are Python's keywords")]
    fn answer(
        &mut self,
        place: usize,
        outcome: &str,
        mut y: Vec<f64>,
        cost: f64,
        magnitude: f64,
        gap: f64,
        work: f64,
    ) -> PyResult<()> {
        let call = self.0.get_mut(place).ok_or_else(missing)?;
        let outcome = OUTCOMES.iter().find(|(_, name)| *name == outcome).ok_or_else(garbled)?.0;
        let slope: Vec<f64> =
            y.iter().take(call.priced()).enumerate().map(|(k, &y)| call.slope(k, y)).collect();
        let bound = call.cost_weight * cost - gap
            + slope.iter().zip(&y).map(|(slope, y)| slope * y).sum::<f64>();
        y.truncate(call.wanted);
        let magnitude = magnitude.max(cost.abs());
        call.answer =
            Answer { outcome, y, cost, magnitude, slope, bound, work, ..Answer::default() };
        Ok(())
    }
}

fn write(flat: &mut Vec<f64>, vector: &[f64]) {
    flat.push(vector.len() as f64);
    flat.extend(vector);
}

struct Reader<'a>(&'a [f64]);

impl Reader<'_> {
    fn numbers<const N: usize>(&mut self) -> PyResult<[f64; N]> {
        let (numbers, rest) = self.0.split_first_chunk().ok_or_else(garbled)?;
        self.0 = rest;
        Ok(*numbers)
    }

    fn vector(&mut self) -> PyResult<Vec<f64>> {
        let [length] = self.numbers()?;
        Ok(self.0.split_off(..length as usize).ok_or_else(garbled)?.to_vec())
    }
}

fn garbled() -> PyErr {
    PyValueError::new_err("a batch of calls or answers is garbled")
}

fn missing() -> PyErr {
    PyIndexError::new_err("the batch has no such call")
}
