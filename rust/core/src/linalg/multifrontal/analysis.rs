//! The plan of a factorisation: which nodes are factored together, and where their numbers lie.

use std::cmp::Reverse;

use super::fronts::Fronts;
use super::nodes::{Class, Entry, Nodes};
use super::{LANES, NONE};
use crate::linalg::Pattern;
use crate::{Error, Result, Stop};

/// Each pattern's nodes make about so many tasks for each thread, if there are several threads.
const TASKS: usize = 4;
/// The work of a batch in lanes and of a large front by faer, where that of one node is 1.
const BATCH_WORK: f64 = 1.6;
const BLOCKED_WORK: f64 = 0.3;
/// The bytes that the analysis holds for an entry of a Schur complement.
const ENTRY_BYTES: usize = 48;

#[derive(Clone, Copy)]
pub struct Limits {
    pub threads: usize,
    pub bytes: f64,
}

/// The *values* are the matrix's entries, a zero, and then each level's sums and Schur complements.
/// The *work vector* of a solve has each batch's variables by position, the deepest level first.
#[derive(Default)]
pub struct Analysis {
    pub(super) patterns: Vec<Fronts>,
    pub(super) levels: Vec<Level>,
    /// By variable, its place in the work vector.
    pub(super) places: Vec<u32>,
    pub(super) entries: usize,
    /// The lengths of the values, the panels and the work vector.
    pub(super) lengths: Lengths,
    pub is_threaded: bool,
    /// In about as many arithmetic operations.
    pub factor_work: f64,
    pub solve_work: f64,
    pub bytes: usize,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Lengths {
    pub values: usize,
    pub panels: usize,
    pub work: usize,
}

pub(super) struct Level {
    /// Where its parts begin.
    pub starts: Lengths,
    pub sums: Pattern,
    pub tasks: Vec<Task>,
}

/// Batches of one pattern. The nodes in a lane have one border, and add up their Schur complements.
pub(super) struct Task {
    pub pattern: usize,
    pub lanes: usize,
    pub batches: usize,
    pub lengths: Lengths,
    /// By batch, entry and lane.
    pub sources: Vec<u32>,
    /// By batch, position and lane. A border's variables are given by their places.
    pub vars: Vec<u32>,
    /// The places in its part of the work vector that deeper nodes add to, and those of the terms.
    pub inflow: Vec<(u32, u32)>,
}

/// What is not yet eliminated, by depth.
struct Pending {
    depths: Vec<u32>,
    vars: Vec<Vec<u32>>,
    entries: Vec<Vec<Entry>>,
    /// Variables, with the places of the terms that a solve passes up to them.
    terms: Vec<(u32, u32)>,
}

impl Pending {
    fn push(&mut self, entry: Entry) {
        let depth = self.depths[entry.0 as usize].max(self.depths[entry.1 as usize]);
        self.entries[depth as usize].push(entry);
    }
}

/// Keeps each task's numbers aligned.
pub(super) fn padded(length: usize) -> usize {
    length.next_multiple_of(LANES)
}

impl Analysis {
    /// `entries` name each pair of variables at most once, in the order of their values. The
    /// diagonal that [`Factor::compute`](super::Factor::compute) takes is added to them. Where that is
    /// all but zero, the variable `is_weak`.
    pub fn new(
        entries: impl Iterator<Item = (usize, usize)>,
        depths: Vec<u32>,
        is_weak: &dyn Fn(usize) -> bool,
        limits: Limits,
        stop: &Stop,
    ) -> Result<Self> {
        let (count, levels) =
            (depths.len(), depths.iter().max().map_or(0, |&most| most as usize + 1));
        let mut vars = vec![Vec::new(); levels];
        (0..).zip(&depths).for_each(|(var, &depth)| vars[depth as usize].push(var));
        let mut pending =
            Pending { depths, vars, entries: vec![Vec::new(); levels], terms: Vec::new() };
        let mut analysis =
            Self { places: vec![NONE; count], is_threaded: limits.threads > 1, ..Self::default() };
        for (a, b) in entries {
            pending.push(Entry(a as u32, b as u32, analysis.entries as u32));
            analysis.entries += 1;
        }
        analysis.reserve(
            Lengths { values: padded(analysis.entries + 1), ..Lengths::default() },
            limits,
        )?;
        let mut local = vec![NONE; count];
        while let (Some(mut vars), Some(entries)) = (pending.vars.pop(), pending.entries.pop()) {
            vars.sort();
            let starts = analysis.lengths;
            let nodes = Nodes::new(&vars, entries, starts.values, &mut local, stop)?;
            analysis.reserve(
                Lengths { values: padded(nodes.sums.majors()), ..Lengths::default() },
                limits,
            )?;
            let mut tasks = Vec::new();
            for class in nodes.classes() {
                let own = &nodes.vars.major(class.members[0] as usize)[..class.shape.own];
                let weak = own.iter().map(|&var| is_weak(var as usize)).collect();
                tasks.extend(analysis.plan((class, weak), &nodes, &mut pending, limits, stop)?);
            }
            analysis.levels.push(Level { starts, sums: nodes.sums, tasks });
        }
        analysis.connect(pending.terms);
        Ok(analysis)
    }

    fn reserve(&mut self, more: Lengths, limits: Limits) -> Result<()> {
        let Lengths { values, panels, work } = &mut self.lengths;
        (*values, *panels, *work) =
            (*values + more.values, *panels + more.panels, *work + more.work);
        let schur = values.saturating_sub(self.entries);
        self.bytes = 12 * (*values + *work) + 8 * *panels + ENTRY_BYTES * schur;
        let is_addressable = (*values).max(*work) < NONE as usize / 2;
        match is_addressable && self.bytes as f64 <= limits.bytes {
            true => Ok(()),
            false => Err(Error::Memory(self.bytes)),
        }
    }

    /// Analyses a class, and divides its nodes into tasks.
    fn plan(
        &mut self,
        (Class { shape, mut members }, weak): (Class, Vec<bool>),
        nodes: &Nodes,
        pending: &mut Pending,
        limits: Limits,
        stop: &Stop,
    ) -> Result<Vec<Task>> {
        let border = |node: &u32| &nodes.vars.major(*node as usize)[shape.own..];
        members.sort_by_key(border);
        let meetings = members.chunk_by(|a, b| border(a).first() == border(b).first());
        let counts = (members.len(), meetings.map(<[u32]>::len).max().unwrap_or(1));
        let fronts = Fronts::new(&shape, weak, counts, stop)?;
        if fronts.largest.pow(2) >= NONE as usize {
            return Err(Error::Memory(8 * fronts.factor_size));
        }
        let lanes = if 2.0 * fronts.large_work > fronts.work { 1 } else { LANES };
        let parts = lanes * if limits.threads > 1 { TASKS * limits.threads } else { 1 };
        // Delayed variables join the border, and are not shared.
        let is_apart = fronts.pivots < shape.own || members.len() < TASKS * parts;
        let longest = if is_apart { 1 } else { members.len().div_ceil(parts) };
        let runs = members.chunk_by(|a, b| border(a) == border(b));
        let mut strands: Vec<&[u32]> =
            runs.flat_map(|run| evenly(run, run.len().div_ceil(longest))).collect();
        strands.sort_by_key(|strand| Reverse(strand.len()));
        let count = strands.len().div_ceil(lanes).max(limits.threads.min(strands.len()));

        let (mut tasks, mut sources) = (Vec::new(), Vec::new());
        for strands in evenly(&strands, count) {
            stop.check()?;
            let (lanes, batches, starts, zero) =
                (strands.len(), strands[0].len(), self.lengths, self.entries as u32);
            let mut task = self.empty_task(&fronts, lanes, batches, limits)?;
            for (lane, strand) in strands.iter().enumerate() {
                for (batch, &node) in strand.iter().enumerate() {
                    let vars = nodes.vars.major(node as usize);
                    nodes.sources_in(&shape, node as usize, zero, &mut sources);
                    let own = &mut task.sources[batch * fronts.entries.len() * lanes..];
                    for (to, &entry) in own.chunks_mut(lanes).zip(&fronts.entries) {
                        to[lane] = sources[entry as usize];
                    }
                    for (position, &var) in fronts.order.iter().enumerate() {
                        let place = (batch * shape.all + position) * lanes + lane;
                        task.vars[place] = vars[var as usize];
                        if position < fronts.pivots {
                            self.places[task.vars[place] as usize] = (starts.work + place) as u32;
                        }
                    }
                    if fronts.pivots < shape.own {
                        delay(&fronts, &shape.entries, vars.split_at(shape.own), &sources, pending);
                    }
                }
                let var = |position: u32| task.vars[position as usize * lanes + lane];
                for (k, (a, b)) in fronts.schur_entries().enumerate() {
                    pending.push(Entry(var(a), var(b), (starts.values + k * lanes + lane) as u32));
                }
                pending.terms.extend((fronts.pivots..shape.all).map(|position| {
                    let place = ((batches - 1) * shape.all + position) * lanes + lane;
                    (var(position as u32), (starts.work + place) as u32)
                }));
            }
            tasks.push(task);
        }
        self.patterns.push(fronts);
        Ok(tasks)
    }

    /// A lane that stays empty has no entries, so it passes nothing on.
    fn empty_task(
        &mut self,
        fronts: &Fronts,
        lanes: usize,
        batches: usize,
        limits: Limits,
    ) -> Result<Task> {
        let (nodes, vars) = (lanes * batches, fronts.order.len());
        let lengths = Lengths {
            values: padded(lanes * fronts.schur_size),
            panels: padded(nodes * fronts.factor_size),
            work: padded(nodes * vars),
        };
        self.reserve(lengths, limits)?;
        let (each, large) = if lanes == 1 { (1.0, BLOCKED_WORK) } else { (BATCH_WORK, BATCH_WORK) };
        let work = each * (fronts.work - fronts.large_work) + large * fronts.large_work;
        self.factor_work += batches as f64 * work;
        self.solve_work +=
            batches as f64 * each * (2 * fronts.factor_size + 20 * fronts.fronts.len()) as f64;
        Ok(Task {
            pattern: self.patterns.len(),
            lanes,
            batches,
            lengths,
            sources: vec![self.entries as u32; nodes * fronts.entries.len()],
            vars: vec![0; nodes * vars],
            inflow: Vec::new(),
        })
    }

    /// Once every variable has its place: links the nodes' borders to those places.
    fn connect(&mut self, mut terms: Vec<(u32, u32)>) {
        terms.iter_mut().for_each(|(var, _)| *var = self.places[*var as usize]);
        terms.sort_unstable();
        let (mut terms, mut start) = (&terms[..], 0);
        for level in &mut self.levels {
            for task in &mut level.tasks {
                let (fronts, end) =
                    (&self.patterns[task.pattern], start + task.lengths.work as u32);
                let own;
                (own, terms) = terms.split_at(terms.partition_point(|term| term.0 < end));
                task.inflow = own.iter().map(|&(place, term)| (place - start, term)).collect();
                for batch in task.vars.chunks_mut(fronts.order.len() * task.lanes) {
                    let border = &mut batch[fronts.pivots * task.lanes..];
                    border.iter_mut().for_each(|var| *var = self.places[*var as usize]);
                }
                start = end;
            }
        }
    }
}

/// Moves a node's delayed variables, and the entries among them and its border, to its parent.
fn delay(
    fronts: &Fronts,
    entries: &[(u32, u32)],
    (own, border): (&[u32], &[u32]),
    sources: &[u32],
    pending: &mut Pending,
) {
    let depth = border.iter().map(|&var| pending.depths[var as usize]).max().unwrap_or(0);
    for &var in &fronts.order[fronts.pivots..own.len()] {
        pending.depths[own[var as usize] as usize] = depth;
        pending.vars[depth as usize].push(own[var as usize]);
    }
    let var = |k: u32| *own.get(k as usize).unwrap_or_else(|| &border[k as usize - own.len()]);
    for (&(a, b), &source) in entries.iter().zip(sources) {
        if pending.depths[var(a) as usize].max(pending.depths[var(b) as usize]) <= depth {
            pending.push(Entry(var(a), var(b), source));
        }
    }
}

/// In so many parts, whose lengths differ by at most 1.
fn evenly<T>(items: &[T], parts: usize) -> impl Iterator<Item = &[T]> {
    (0..parts).map(move |k| {
        &items[(k * items.len()).div_ceil(parts)..((k + 1) * items.len()).div_ceil(parts)]
    })
}
