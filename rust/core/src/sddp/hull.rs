//! An inner approximation of a cost to go (Philpott, de Matos and Finardi, 2013): states with upper
//! bounds on their costs. By convexity, a mixture of them costs at most that mixture of the bounds.
//! Outside their convex hull nothing is claimed, so no Lipschitz constant is needed.

use super::table::Table;

#[derive(Clone)]
pub struct Point {
    pub value: f64,
    pub state: Vec<f64>,
}

#[derive(Clone)]
pub(super) struct Hull {
    /// For each point: `base` less its value, and its state less the `centre`.
    pub table: Table,
    pub centre: Vec<f64>,
    pub base: f64,
}

impl Hull {
    /// Of the points whose values are finite, if there are any.
    pub fn of<'a>(points: impl Iterator<Item = (f64, &'a [f64])>) -> Option<Self> {
        let points: Vec<_> = points.filter(|(value, _)| value.is_finite()).collect();
        let (base, centre) = *points.iter().min_by(|a, b| a.0.total_cmp(&b.0))?;
        let (mut table, mut offset) = (Table::new(centre.len()), Vec::new());
        for (value, state) in points {
            offset.clear();
            offset.extend(state.iter().zip(centre).map(|(x, middle)| x - middle));
            table.push(base - value, &offset);
        }
        Some(Self { table, centre: centre.to_vec(), base })
    }
}
