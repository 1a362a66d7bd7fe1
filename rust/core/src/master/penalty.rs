//! The automatic penalty: one weight 1/μ for each shared variable.

use super::Snapshot;
use crate::model::Sharing;

pub struct Penalty {
    /// The decisions (a node vector) and multipliers (a scenario vector) at the last change.
    x: Vec<f64>,
    u: Vec<f64>,
    /// Each variable's factor on the common weight.
    own: Vec<f64>,
    /// The sum of z over the passes since the last change, and their number.
    sum: Vec<f64>,
    count: f64,
    due: u64,
}

impl Penalty {
    /// Weights under which moving the answers by their own size costs about as much as they do.
    /// Scenarios that cost nothing alone tell no price; the data's units then give one.
    pub fn initial(sharing: &Sharing, now: &Snapshot, units: &[f64], cost_unit: f64) -> Vec<f64> {
        let (mut size, mut count) = (0.0, 0.0);
        sharing.each(|s, own, shared, _| {
            size += sharing.masses()[s] * (now.y[own] / units[shared]).powi(2);
            count += sharing.masses()[s];
        });
        let cost: f64 = sharing.masses().iter().zip(&now.magnitudes).map(|(m, c)| m * c).sum();
        let least = crate::knob!("LEAST", 0.1) * cost_unit / (size / count).sqrt().max(1.0);
        let level = if size > 1e-12 { least.max(cost / size) } else { cost_unit };
        units.iter().map(|unit| crate::knob!("RHO0", 1.0) * level / (unit * unit)).collect()
    }

    pub fn new(sharing: &Sharing, now: &Snapshot, pass: u64) -> Self {
        let (x, u) = now.split(sharing);
        let (own, sum) = (vec![1.0; x.len()], vec![0.0; u.len()]);
        Self { x, u, own, sum, count: 0.0, due: pass + crate::knob!("FIRST", 3.0) as u64 }
    }

    /// Takes note of a pass, and returns whether a change is due.
    pub fn observe(&mut self, now: &Snapshot, pass: u64) -> bool {
        self.count += 1.0;
        let weight = self.count.powf(crate::knob!("LATE", 0.0));
        self.sum.iter_mut().zip(&now.z).for_each(|(sum, z)| *sum += weight * z);
        pass >= self.due
    }

    /// Moves the weights towards the ratio of how far the multipliers and the decisions have
    /// come since the last change, and rewrites z so that both stay as they are.
    pub fn adapt(&mut self, sharing: &Sharing, now: &mut Snapshot, pass: u64, lag: f64) {
        if crate::knob!("AVG", 1.0) > 0.0 {
            let total: f64 =
                (1..=self.count as u64).map(|k| (k as f64).powf(crate::knob!("LATE", 0.0))).sum();
            let (mut straight, mut bent) = (0.0, 0.0);
            sharing.each(|s, own, shared, _| {
                let scale = sharing.masses()[s] * now.weights[shared];
                let start = self.x[shared] + self.u[own] / now.weights[shared];
                let mean = self.sum[own] / total;
                straight += scale * (now.z[own] - start).powi(2);
                bent += scale * (mean - start).powi(2);
            });
            if crate::knob!("TRACE", 0.0) > 0.0 {
                eprintln!("  {pass} bend {:.2}", (bent / straight).sqrt());
            }
            if (bent / straight).sqrt() > crate::knob!("BEND", 0.65) {
                now.z.iter_mut().zip(&self.sum).for_each(|(z, sum)| *z = sum / total);
            }
        }
        let (x, u) = now.split(sharing);
        let (mut dual, mut primal) = (vec![0.0; x.len()], vec![0.0; x.len()]);
        let mut size = 0.0;
        sharing.each(|s, own, shared, _| {
            let (mass, weight) = (sharing.masses()[s], now.weights[shared]);
            dual[shared] += mass * (u[own] - self.u[own]).powi(2) / weight;
            primal[shared] += mass * (x[shared] - self.x[shared]).powi(2) * weight;
            size += mass * (x[shared].powi(2) * weight + u[own].powi(2) / weight);
        });
        // Once both have settled, the ratio is one of rounding errors, and is left at 1.
        let noise = 1e-20 * size + f64::MIN_POSITIVE;
        let (all_dual, all_primal) =
            (dual.iter().sum::<f64>() + noise, primal.iter().sum::<f64>() + noise);
        let most = crate::knob!("MOST", 10.0);
        let wanted =
            (all_dual / all_primal * crate::knob!("BIAS", 1.0) * if lag > 0.0 { crate::knob!("LAGB", 0.1) } else if lag < 0.0 { crate::knob!("LAGP", 1.0) } else { 1.0 }).powf(crate::knob!("POW", 0.5));
        let common = wanted.clamp(1.0 / most, most);
        let (blur, range) =
            (crate::knob!("EPS", 0.01) / dual.len() as f64, crate::knob!("RANGE", 100.0));
        for (k, weight) in now.weights.iter_mut().enumerate() {
            let ratio = (dual[k] / all_dual + blur) / (primal[k] / all_primal + blur);
            let own =
                self.own[k].powf(crate::knob!("KEEP", 0.8)) * ratio.powf(crate::knob!("VPOW", 0.2));
            let own = own.clamp(1.0 / range, range);
            *weight = (*weight * common * own / self.own[k]).clamp(1e-100, 1e100);
            self.own[k] = own;
        }
        now.join(sharing, &x, &u);
        (self.x, self.u, self.count) = (x, u, 0.0);
        self.sum.fill(0.0);
        let wait = (pass / crate::knob!("DIV", 4.0) as u64).max(crate::knob!("GAP", 5.0) as u64);
        self.due = pass + if common == wanted { wait } else { wait / 2 };
    }
}
