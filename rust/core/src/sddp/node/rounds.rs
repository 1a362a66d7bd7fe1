//! One solve: rounds of the simplex method, each after taking in the cuts, points and tangents that
//! the answer before showed to be missing.

use super::sparse::{Sparse, Verdict};
use super::{Answer, Context, Node, Workspace};
use crate::lp::dense::Dense;
use crate::sddp::cuts::Cuts;
use crate::sddp::parameters::*;
use crate::sddp::stage::Stage;
use crate::{Error, Result};

impl Node {
    pub(super) fn attempt(
        &mut self,
        stage: &Stage,
        cuts: Option<&Cuts>,
        cx: Context,
        space: &mut Workspace,
    ) -> Result<Answer> {
        space.scratch.work += 50 + 4 * stage.places.len();
        if let Some(answer) = self.broken_bound(stage) {
            return Ok(answer);
        }
        self.drop_idle_cuts(space);
        space.point.clear();
        space.point_gain = HULL_GAIN;
        space.first_round = self.rounds;
        space.tangent_rounds = TANGENT_ROUNDS[usize::from(self.dense.is_none())];
        let mut answer = self.solve_linear(stage, cuts, cx, space);
        let is_stuck = match &answer {
            Ok(answer) => space.tangent_rounds == 0 && matches!(answer, Answer::Solved(_)),
            Err(error) => !stage.curves.is_empty() && matches!(error, Error::Solve(_)),
        };
        if is_stuck {
            answer = self.solve_by_oracle(stage, cuts, cx, space);
        }
        let Ok(Answer::Solved(bound)) = answer else { return answer };
        self.charge = self.shortfall(stage, space);
        let first = self.lp.first_dense();
        for row in 0..self.held.len() {
            if self.reduced(space)[first + row] != 0.0 {
                self.held[row].used = self.clock;
            }
        }
        Ok(Answer::Solved(if self.is_open { f64::NEG_INFINITY } else { bound + self.constant }))
    }

    fn solve_by_oracle(
        &mut self,
        stage: &Stage,
        cuts: Option<&Cuts>,
        cx: Context,
        space: &mut Workspace,
    ) -> Result<Answer> {
        for _ in 0..ORACLE_ROUNDS {
            let Some(point) = self.ask_oracle(stage, cx, space)? else { break };
            space.point = point;
            let is_cut_off = cuts.is_some_and(|cuts| self.take_cuts(cuts, space));
            let point = std::mem::take(&mut space.point);
            if !is_cut_off {
                self.take_tangents_at(stage, &point, space);
                // The oracle's answer has weights for the points that are held now.
                (space.tangent_rounds, space.point_gain) = (0, f64::INFINITY);
                let answer = self.solve_linear(stage, cuts, cx, space);
                space.point = point;
                return answer;
            }
        }
        space.tangent_rounds = MOST_TANGENT_ROUNDS;
        let answer = self.solve_linear(stage, cuts, cx, space)?;
        let is_outside = space.tangent_rounds == 0 && matches!(answer, Answer::Solved(_));
        match is_outside && stage.has_cones() && space.looseness.is_feasible() {
            true => Err(Error::Solve("no answer lies within the cones".into())),
            false => Ok(answer),
        }
    }

    fn solve_linear(
        &mut self,
        stage: &Stage,
        cuts: Option<&Cuts>,
        cx: Context,
        space: &mut Workspace,
    ) -> Result<Answer> {
        match self.solve_dense(stage, cuts, cx, space)? {
            Some(bound) => Ok(Answer::Solved(bound)),
            None => self.solve_sparse(stage, cuts, cx, space),
        }
    }

    /// Takes in what the answer shows to be missing. False if nothing is.
    fn refine(&mut self, stage: &Stage, cuts: Option<&Cuts>, space: &mut Workspace) -> bool {
        let hull = stage.hull.zip(cuts.and_then(|cuts| cuts.hull.as_ref()));
        let has_changed = cuts.is_some_and(|cuts| self.take_cuts(cuts, space))
            || hull.is_some_and(|(at, hull)| self.take_points(at, hull, space));
        if stage.curves.is_empty() || space.tangent_rounds == 0 {
            return has_changed;
        }
        let is_outside = (!has_changed || hull.is_none()) && self.take_tangents(stage, space);
        space.tangent_rounds -= usize::from(is_outside);
        has_changed || is_outside
    }

    fn solve_dense(
        &mut self,
        stage: &Stage,
        cuts: Option<&Cuts>,
        cx: Context,
        space: &mut Workspace,
    ) -> Result<Option<f64>> {
        (space.is_sparse, space.is_relaxed) = (false, false);
        let mut rounds = 0;
        while rounds < ROUNDS
            && self.dense.as_mut().is_some_and(|own| own.solve(&self.lp, &mut space.scratch))
        {
            if self.refine(stage, cuts, space) {
                cx.stop.check()?;
                continue;
            }
            match self.dense.as_mut().and_then(|own| own.bound(&self.lp, &mut space.scratch)) {
                None => rounds += 1,
                bound => return Ok(bound),
            }
        }
        Ok(None)
    }

    fn solve_sparse(
        &mut self,
        stage: &Stage,
        cuts: Option<&Cuts>,
        cx: Context,
        space: &mut Workspace,
    ) -> Result<Answer> {
        let start = self.dense.as_ref().map(|dense| dense.basis(&self.lp));
        if self.dense.as_ref().is_some_and(Dense::is_too_large) {
            self.dense = None;
        }
        let fresh = || Box::new(Sparse::starting_from(start.unwrap_or_default()));
        let mut sparse = self.sparse.take().unwrap_or_else(fresh);
        space.is_sparse = true;
        // A cut that is no row yet may bound the program, and be violated only far away.
        let mut size = if cuts.is_some() { LARGEST_BOX } else { self.box_size };
        let answer = loop {
            cx.stop.check()?;
            if std::mem::take(&mut space.has_new_entries) {
                sparse.forget_factors();
            }
            match sparse.solve(&self.lp, cx, size, space)? {
                Verdict::Infeasible(by) => break self.infeasible(stage, by, &space.reduced),
                Verdict::Solved(_) if self.refine(stage, cuts, space) => {}
                Verdict::Solved(f64::NEG_INFINITY) if size > self.box_size => size = self.box_size,
                Verdict::Solved(bound) => break Answer::Solved(bound),
            }
        };
        match &mut self.dense {
            None => self.sparse = Some(sparse),
            Some(dense) if matches!(answer, Answer::Solved(_)) => dense.reset(&self.lp),
            Some(_) => {}
        }
        Ok(answer)
    }
}
