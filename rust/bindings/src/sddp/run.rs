//! A run of SDDP, which Python advances a few passes at a time.

use std::sync::Arc;

use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rph_core::Error;
use rph_core::runtime::{ForkJoin, deadline_in};
use rph_core::sddp::{Context, Ending, News, Role, Run, Settings};

use super::{Fallbacks, SddpGraph, Table, cut_of, points_of, raise, row_of, rows};
use crate::poll::poll;
use crate::run::{Array, Input};

/// `rph._solvers.sddp.options.Options`.
#[derive(FromPyObject)]
struct Options {
    tol: f64,
    insists: bool,
    seed: u64,
    threads: usize,
    cost_unit: f64,
    cut_bytes: f64,
    role: String,
}

/// The cuts' futures and their rows end to end, the passes' costs, the solves, the work, and whether
/// the passes are coarse.
type Told<Numbers> = (Vec<usize>, Numbers, Vec<f64>, u64, f64, bool);

/// For each cause, its node, its outcome, and its constraints or None if whole numbers fail.
type Causes = Vec<(usize, usize, Option<Vec<usize>>)>;

#[pyclass(module = "rph._core")]
pub struct SddpRun {
    run: Run,
    threads: ForkJoin,
    fallbacks: Arc<Fallbacks>,
}

#[pymethods]
impl SddpRun {
    #[new]
    fn new(graph: &SddpGraph, cuts: Vec<Table>, options: Options) -> PyResult<Self> {
        let Options { tol, insists, seed, threads, cost_unit, cut_bytes, role } = options;
        let role = match &*role {
            "driver" => Role::Driver,
            "worker" => Role::Worker,
            _ => Role::Alone,
        };
        let settings = Settings { tol, insists, seed, threads, cost_unit, role };
        Ok(Self {
            run: Run::new(graph.graph.clone(), graph.pools(&cuts, cut_bytes)?, settings),
            threads: ForkJoin::new(threads, poll(None)).map_err(raise)?,
            fallbacks: graph.fallbacks.clone(),
        })
    }

    #[pyo3(signature = (anchors, points=Vec::new()))]
    fn resume(&mut self, anchors: Table, points: Vec<Table>) -> PyResult<()> {
        self.run.resume(rows(&anchors), points_of(&points)).map_err(raise)
    }

    fn begin_at(&mut self, states: Vec<Table>) {
        self.run.begin_at(&states.iter().map(rows).collect::<Vec<_>>());
    }

    fn advance(&mut self, py: Python, passes: usize, seconds: f64) -> PyResult<()> {
        self.within(py, seconds, |run, cx| run.advance(passes, cx))
    }

    fn conclude(&mut self, py: Python, seconds: f64) -> PyResult<()> {
        self.within(py, seconds, Run::conclude)
    }

    /// What this process has done since the last call.
    fn news<'py>(&mut self, py: Python<'py>) -> Told<Array<'py>> {
        let News { cuts, costs, solves, work, is_coarse } = self.run.news();
        let numbers = PyArray1::from_iter(py, cuts.iter().flat_map(|(_, cut)| row_of(cut)));
        (cuts.iter().map(|own| own.0).collect(), numbers, costs, solves, work, is_coarse)
    }

    fn hear(&mut self, py: Python, news: Told<Input>, passes: usize) -> PyResult<()> {
        let (futures, numbers, costs, solves, work, is_coarse) = news;
        let numbers = numbers.as_array().to_vec();
        let rows = numbers.chunks((numbers.len() / futures.len().max(1)).max(1));
        let cuts = futures.into_iter().zip(rows.map(cut_of)).collect();
        let news = News { cuts, costs, solves, work, is_coarse };
        py.detach(|| self.run.hear(&news, passes)).map_err(raise)
    }

    /// Whether a driver has nothing to do until it hears more.
    fn is_waiting(&self) -> bool {
        self.run.is_waiting
    }

    /// From this pass on: the bound, the forward path's cost, the solves, and the seconds since.
    fn records(&self, first: usize) -> Vec<(f64, f64, u64, f64)> {
        let records = self.run.records().iter().skip(first);
        records
            .map(|own| (own.bound, own.cost, own.solves, own.time.elapsed().as_secs_f64()))
            .collect()
    }

    fn progress<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (run, fields) = (&self.run, PyDict::new(py));
        for (name, may_be_old) in [("latest", true), ("claim", false)] {
            let claim = run.claim(may_be_old);
            let numbers = claim
                .map(|(own, gap, is_inner)| (own.objective, own.error, own.paths, gap, is_inner));
            fields.set_item(name, numbers)?;
        }
        fields.set_item("is_sampled", run.is_sampled())?;
        fields.set_item("proved", run.proof.as_ref().map(|proof| proof.value))?;
        fields.set_item("proof_seconds", run.proof_seconds)?;
        fields.set_item("bound", run.bound())?;
        fields.set_item("gain", run.gain())?;
        fields.set_item("counts", run.counts())?;
        fields.set_item("valuation_solves", run.valuation_solves)?;
        Ok(fields)
    }

    fn ending(&self) -> Option<(&'static str, Causes)> {
        Some(match self.run.ending.as_ref()? {
            Ending::Proved => ("proved", Vec::new()),
            Ending::Shown => ("shown", Vec::new()),
            Ending::Settled => ("settled", Vec::new()),
            Ending::Stalled => ("stalled", Vec::new()),
            Ending::Unbounded(node) => ("unbounded", vec![(*node, 0, None)]),
            Ending::Infeasible(chain) => {
                let causes = chain.iter().map(|own| {
                    (own.node, own.outcome, (!own.is_integer).then(|| own.constraints.clone()))
                });
                ("infeasible", causes.collect())
            }
        })
    }

    /// The rows of one future's table, end to end.
    fn cuts<'py>(&self, py: Python<'py>, future: usize) -> Array<'py> {
        PyArray1::from_iter(py, self.run.pools().export(future).iter().flat_map(row_of))
    }

    /// Likewise of the proof's points.
    fn points<'py>(&self, py: Python<'py>, future: usize) -> Array<'py> {
        let points = self.run.proof.iter().filter_map(|proof| proof.points.get(future)).flatten();
        PyArray1::from_iter(
            py,
            points.flat_map(|own| [own.value].into_iter().chain(own.state.clone())),
        )
    }

    fn anchors<'py>(&self, py: Python<'py>) -> Array<'py> {
        PyArray1::from_vec(py, self.run.anchors().concat())
    }

    fn close(&mut self, py: Python) {
        py.detach(|| self.threads.shut_down());
    }
}

impl SddpRun {
    /// Running out of time is no error.
    fn within(
        &mut self,
        py: Python,
        seconds: f64,
        work: impl FnOnce(&mut Run, Context) -> rph_core::Result<()> + Send,
    ) -> PyResult<()> {
        let Self { run, threads, fallbacks } = self;
        threads.deadline = deadline_in(seconds);
        let cx = fallbacks.context(&threads.stop);
        match py.detach(|| threads.run(|| work(run, cx))) {
            Err(Error::Stopped) => Ok(()),
            other => other.map_err(raise),
        }
    }
}
