//! Cuts with their duals, so that a later run can move them to other right-hand sides. That takes
//! no solve, where each trial state takes one.

use std::collections::HashMap;
use std::sync::Arc;

use crate::benders::graph::Graph;
use crate::benders::numbers::Reader;
use crate::benders::parameters::moved_cuts::*;
use crate::benders::value::{Cut, CutDuals};
use crate::benders::walk::Nodes;

/// Whether a run should keep its cuts' duals. With two stages a start from the earlier decision
/// does as well. Where costs or matrices are random, those are likely to be what changes.
pub fn are_worthwhile(graph: &Graph) -> bool {
    let rows = graph.stages.iter().map(|stage| stage.members.len() * stage.program.rows());
    graph.stages.len() > 2
        && graph.stages.iter().all(|stage| stage.program.shares_duals)
        && rows.sum::<usize>() <= MOST_ROWS
}

/// The most useful cuts with their duals, or nothing if even one a node takes too many numbers.
///
/// First comes the number of sets of duals, and then each after its parts: its stage, node and
/// rest, and the counts and pairs of its sides and of its parts. Then each node has a count of
/// optimality cuts and of feasibility cuts, each followed by that many of a set's number and a
/// slope.
pub fn export(nodes: &Nodes) -> Vec<f64> {
    if !are_worthwhile(&nodes.graph) {
        return Vec::new();
    }
    let mut shares = std::iter::successors(Some(1.0), |share| Some(share / 3.0)).take(4);
    shares.find_map(|share| export_share(nodes, share)).unwrap_or_default()
}

fn export_share(nodes: &Nodes, share: f64) -> Option<Vec<f64>> {
    let (mut writer, mut cuts) = (Writer { numbers: vec![0.0], known: HashMap::new() }, Vec::new());
    for (index, stage) in nodes.graph.stages.iter().enumerate().skip(1) {
        for node in 0..stage.members.len() {
            let store = nodes.stores[index].of(node);
            let most = (share * KEPT * store.capacity as f64).ceil() as usize;
            let optimality =
                store.by_use().filter_map(|k| Some((store.duals(k)?, &store.cut(k)[1..])));
            let feasibility = (store.feasibility.iter().rev())
                .filter_map(|cut| Some((cut.duals.as_ref()?, &cut.slope[..])));
            for own in [optimality.take(most).collect::<Vec<_>>(), feasibility.take(most).collect()]
            {
                cuts.push(own.len() as f64);
                for (duals, slope) in own.into_iter().rev() {
                    cuts.push(writer.number_of(duals));
                    cuts.extend(slope);
                }
            }
            if writer.numbers.len() + cuts.len() > EXPORTED_NUMBERS {
                return None;
            }
        }
    }
    writer.numbers[0] = writer.known.len() as f64;
    (!writer.known.is_empty()).then(|| [writer.numbers, cuts].concat())
}

struct Writer {
    numbers: Vec<f64>,
    known: HashMap<*const CutDuals, f64>,
}

impl Writer {
    fn number_of(&mut self, duals: &Arc<CutDuals>) -> f64 {
        if let Some(&number) = self.known.get(&Arc::as_ptr(duals)) {
            return number;
        }
        let CutDuals { node, rest, sides, parts, .. } = &**duals;
        let parts: Vec<[f64; 2]> =
            parts.iter().map(|(w, part)| [self.number_of(part), *w]).collect();
        self.numbers.extend([node.0.into(), node.1.into(), *rest, sides.len() as f64]);
        self.numbers.extend(sides.iter().flat_map(|&(k, y)| [k.into(), y]));
        self.numbers.push(parts.len() as f64);
        self.numbers.extend(parts.as_flattened());
        let number = self.known.len() as f64;
        self.known.insert(Arc::as_ptr(duals), number);
        number
    }
}

/// Takes what [`export`] gave for a graph that differs from this one only in its rows' sides.
/// None if the numbers do not fit.
pub fn import(nodes: &Nodes, mut reader: Reader) -> Option<()> {
    let (graph, mut all) = (&nodes.graph, Vec::<Arc<CutDuals>>::new());
    for _ in 0..reader.count()? {
        let (stage, node, rest) = (reader.count()?, reader.count()?, reader.take(1)?[0]);
        let own = graph.stages.get(stage).filter(|own| node < own.members.len())?;
        let side = |&[k, y]: &[f64; 2]| {
            ((k as usize) < own.program.constraints()).then_some((k as u32, y))
        };
        let sides = reader.list(2)?.as_chunks().0.iter().map(side).collect::<Option<_>>()?;
        let part = |&[k, weight]: &[f64; 2]| Some((weight, all.get(k as usize)?.clone()));
        let parts = reader.list(2)?.as_chunks().0.iter().map(part).collect::<Option<_>>()?;
        let mut duals =
            CutDuals { node: (stage as u32, node as u32), constant: 0.0, rest, sides, parts };
        let (sum, size) = duals.sum(|k, y| graph.node(stage, node).side(k, y));
        duals.constant = sum - ROUNDING * size;
        all.push(Arc::new(duals));
    }
    for (index, stage) in graph.stages.iter().enumerate().skip(1) {
        for (node, is_feasibility) in (0..stage.members.len()).flat_map(|k| [(k, false), (k, true)])
        {
            for _ in 0..reader.count()? {
                let duals = all.get(reader.count()?)?.clone();
                let slope = reader.take(stage.program.incoming)?.to_vec();
                // A side that has become infinite leaves nothing of the cut.
                if duals.constant.is_finite() {
                    let cut = Cut { constant: duals.constant, slope, duals: Some(duals) };
                    nodes.stores[index].adopt(node, &cut, is_feasibility);
                }
            }
        }
    }
    reader.0.is_empty().then_some(())
}
