//! The nodes' most useful optimality cuts: for each node their number, and then the cuts.

use crate::benders::numbers::Reader;
use crate::benders::parameters::EXPORTED_NUMBERS;
use crate::benders::value::Cut;
use crate::benders::walk::Nodes;

pub fn export(nodes: &Nodes) -> Vec<f64> {
    let (stages, mut numbers) = (&nodes.graph.stages, Vec::new());
    for (stage, stores) in stages.iter().zip(&nodes.stores).skip(1) {
        let size = stages.len() * stage.members.len() * (stage.program.incoming + 1);
        for store in (0..stage.members.len()).map(|node| stores.of(node)) {
            let count = store.count().min(EXPORTED_NUMBERS / size);
            numbers.push(count as f64);
            numbers.extend(store.by_use().take(count).flat_map(|place| store.cut(place)));
        }
    }
    numbers
}

/// Takes what [`export`] gave for the same graph. None if the numbers do not fit.
pub fn import(nodes: &Nodes, mut reader: Reader) -> Option<()> {
    for (stage, stores) in nodes.graph.stages.iter().zip(&nodes.stores).skip(1) {
        let width = stage.program.incoming + 1;
        for node in 0..stage.members.len() {
            for cut in reader.list(width)?.rchunks(width) {
                stores.adopt(node, &Cut::new(cut[0], cut[1..].to_vec()), false);
            }
        }
    }
    Some(())
}
