//! Whether a leaf starts from its own latest basis, or from that of the leaf before it.

use crate::benders::parameters::leaf_start::*;

#[derive(Default)]
pub struct LeafStart {
    /// A solve's recent work and the number of solves: from the leaf before, and from its own.
    costs: [(f64, f64); 2],
    /// The solves and their work since the dearer start was last tried.
    since_trial: (u32, f64),
}

impl LeafStart {
    /// The start that has been cheaper so far, except for a trial of the other now and then.
    pub fn prefers_own(&self) -> bool {
        (self.costs[1].0 <= self.costs[0].0) != self.is_trial_due()
    }

    pub fn record(&mut self, was_own: bool, work: f64) {
        let (is_trial, (solves, all)) = (self.is_trial_due(), self.since_trial);
        let (recent, count) = &mut self.costs[usize::from(was_own)];
        *count += 1.0;
        let weight = if is_trial { WEIGHTS.1 } else { WEIGHTS.0 };
        *recent += (work - *recent) * weight.max(1.0 / *count);
        self.since_trial = if is_trial { (0, 0.0) } else { (solves + 1, all + work) };
    }

    fn is_trial_due(&self) -> bool {
        let ((solves, work), loss) = (self.since_trial, (self.costs[1].0 - self.costs[0].0).abs());
        solves + 1 >= TRIAL_INTERVAL && loss <= TRIAL_SHARE * work
    }
}
