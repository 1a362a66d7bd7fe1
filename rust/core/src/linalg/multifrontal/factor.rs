//! The numeric factor: each level's tasks in turn, on threads if the analysis says so.

use std::array::from_fn;

use rayon::prelude::*;

use super::LANES;
use super::analysis::{Analysis, Lengths, Task, padded};
use super::fronts::Fronts;
use super::kernels::{self, Inputs, Scratch, aligned};
use crate::{Result, Stop};

/// So many numbers are gathered as one job.
const CHUNK: usize = 1 << 13;

/// One may serve several analyses in turn.
#[derive(Default)]
pub struct Factor {
    values: Vec<f64>,
    panels: Vec<f64>,
    work: Vec<f64>,
    scratch: Scratch,
}

pub struct Solution<'a> {
    work: &'a [f64],
    places: &'a [u32],
}

impl Solution<'_> {
    /// Writes the variables from `first` on.
    pub fn read(&self, first: usize, to: &mut [f64]) {
        to.iter_mut()
            .zip(&self.places[first..])
            .for_each(|(to, &place)| *to = self.work[place as usize]);
    }
}

/// Calls a function that is generic in the number of lanes.
macro_rules! in_lanes {
    ($task:ident.$method:ident($($argument:expr),*)) => {
        match $task.lanes {
            1 => $task.$method::<1>($($argument),*),
            2 => $task.$method::<2>($($argument),*),
            3 => $task.$method::<3>($($argument),*),
            _ => $task.$method::<LANES>($($argument),*),
        }
    };
}

impl Factor {
    /// The matrix's entries, which stay as they are written here.
    pub fn entries(&mut self, analysis: &Analysis) -> &mut [f64] {
        &mut aligned(&mut self.values, analysis.lengths.values)[..analysis.entries]
    }

    /// The diagonal gives each pivot its sign. An infinite entry removes its variable.
    pub fn compute(&mut self, analysis: &Analysis, diagonal: &[f64], stop: &Stop) -> Result<()> {
        let values = aligned(&mut self.values, analysis.lengths.values);
        let mut panels = aligned(&mut self.panels, analysis.lengths.panels);
        values[analysis.entries] = 0.0;
        for level in &analysis.levels {
            let (earlier, sums) = values.split_at_mut(level.starts.values);
            analysis.gather(&mut sums[..level.sums.majors()], |k| {
                level.sums.major(k).iter().map(|&source| earlier[source as usize]).sum()
            });
            let (values, mut schur) =
                values.split_at_mut(level.starts.values + padded(level.sums.majors()));
            let jobs = level.tasks.iter().map(|task| {
                (
                    task,
                    take(&mut panels, task.lengths.panels),
                    take(&mut schur, task.lengths.values),
                )
            });
            analysis.each(jobs, &mut self.scratch, |(task, panels, schur), scratch| {
                let fronts = &analysis.patterns[task.pattern];
                in_lanes!(task.factor(fronts, (values, diagonal), panels, schur, scratch, stop));
            });
            stop.check()?;
        }
        Ok(())
    }

    pub fn solve<'a>(&'a mut self, analysis: &'a Analysis, vector: &[f64]) -> Solution<'a> {
        let panels = &*aligned(&mut self.panels, analysis.lengths.panels);
        let work = aligned(&mut self.work, analysis.lengths.work);
        for level in &analysis.levels {
            let (deeper, own) = work.split_at_mut(level.starts.work);
            let jobs = parts(&level.tasks, &panels[level.starts.panels..], own);
            analysis.each(jobs, &mut self.scratch, |(task, panels, x), scratch| {
                let fronts = &analysis.patterns[task.pattern];
                in_lanes!(task.forward(fronts, panels, (vector, deeper), x, scratch));
            });
        }
        let mut end = analysis.lengths.work;
        for level in analysis.levels.iter().rev() {
            let (own, shallower) = work.split_at_mut(end);
            let Lengths { panels: first, work: start, .. } = level.starts;
            let jobs = parts(&level.tasks, &panels[first..], &mut own[start..]);
            // An empty lane's border points anywhere.
            let known =
                |place: u32| *shallower.get((place as usize).wrapping_sub(end)).unwrap_or(&0.0);
            analysis.each(jobs, &mut self.scratch, |(task, panels, x), _| {
                let fronts = &analysis.patterns[task.pattern];
                in_lanes!(task.backward(fronts, panels, &known, x));
            });
            end = start;
        }
        Solution { work, places: &analysis.places }
    }
}

fn take<'a>(rest: &mut &'a mut [f64], length: usize) -> &'a mut [f64] {
    let first;
    (first, *rest) = std::mem::take(rest).split_at_mut(length);
    first
}

/// Each task with its panels and its part of the work vector.
fn parts<'a>(
    tasks: &'a [Task],
    mut panels: &'a [f64],
    mut work: &'a mut [f64],
) -> impl ExactSizeIterator<Item = (&'a Task, &'a [f64], &'a mut [f64])> {
    tasks.iter().map(move |task| {
        let own;
        (own, panels) = panels.split_at(task.lengths.panels);
        (task, own, take(&mut work, task.lengths.work))
    })
}

impl Analysis {
    fn each<T: Send>(
        &self,
        jobs: impl ExactSizeIterator<Item = T>,
        scratch: &mut Scratch,
        work: impl Fn(T, &mut Scratch) + Sync,
    ) {
        if self.is_threaded && jobs.len() > 1 {
            let jobs = Vec::from_iter(jobs).into_par_iter();
            jobs.for_each_init(Scratch::default, |scratch, job| work(job, scratch));
        } else {
            jobs.for_each(|job| work(job, scratch));
        }
    }

    fn gather(&self, to: &mut [f64], value: impl Fn(usize) -> f64 + Sync) {
        self.each(to.chunks_mut(CHUNK).enumerate(), &mut Scratch::default(), |(chunk, to), _| {
            to.iter_mut().enumerate().for_each(|(k, to)| *to = value(chunk * CHUNK + k));
        });
    }
}

/// One batch's part of a task's array.
fn part<T, const W: usize>(all: &[T], batch: usize, length: usize) -> &[[T; W]] {
    &all.as_chunks().0[batch * length..][..length]
}

impl Task {
    fn factor<const W: usize>(
        &self,
        fronts: &Fronts,
        (values, diagonal): (&[f64], &[f64]),
        panels: &mut [f64],
        schur: &mut [f64],
        scratch: &mut Scratch,
        stop: &Stop,
    ) {
        schur.fill(0.0);
        let panels = panels.as_chunks_mut::<W>().0.chunks_mut(fronts.factor_size);
        for (batch, panels) in panels.take(self.batches).enumerate() {
            let sources = part(&self.sources, batch, fronts.entries.len());
            let vars = part(&self.vars, batch, fronts.order.len());
            let inputs = Inputs { sources, values, vars, diagonal };
            kernels::factor(fronts, inputs, panels, schur.as_chunks_mut().0, scratch, stop);
        }
    }

    fn forward<const W: usize>(
        &self,
        fronts: &Fronts,
        panels: &[f64],
        (vector, deeper): (&[f64], &[f64]),
        work: &mut [f64],
        scratch: &mut Scratch,
    ) {
        let (size, mut inflow) = (fronts.order.len(), self.inflow.iter().peekable());
        for batch in 0..self.batches {
            let (before, x) = work.as_chunks_mut::<W>().0.split_at_mut(batch * size);
            let (own, border) = x[..size].split_at_mut(fronts.pivots);
            for (x, vars) in own.iter_mut().zip(part::<_, W>(&self.vars, batch, size)) {
                *x = from_fn(|lane| vector[vars[lane] as usize]);
            }
            match batch {
                0 => border.fill([0.0; W]),
                _ => border.copy_from_slice(&before[before.len() - border.len()..]),
            }
            while let Some(&(to, from)) =
                inflow.next_if(|term| (term.0 as usize) < (batch + 1) * size * W)
            {
                work[to as usize] += deeper[from as usize];
            }
            let x = &mut work.as_chunks_mut::<W>().0[batch * size..][..size];
            kernels::forward(fronts, part(panels, batch, fronts.factor_size), x, scratch);
        }
    }

    fn backward<const W: usize>(
        &self,
        fronts: &Fronts,
        panels: &[f64],
        known: &dyn Fn(u32) -> f64,
        work: &mut [f64],
    ) {
        let size = fronts.order.len();
        // The latest batches are the likeliest to be in the cache.
        for batch in (0..self.batches).rev() {
            let x = &mut work.as_chunks_mut::<W>().0[batch * size..][..size];
            for (x, places) in
                x.iter_mut().zip(part::<_, W>(&self.vars, batch, size)).skip(fronts.pivots)
            {
                *x = from_fn(|lane| known(places[lane]));
            }
            kernels::backward(fronts, part(panels, batch, fronts.factor_size), x);
        }
    }
}
