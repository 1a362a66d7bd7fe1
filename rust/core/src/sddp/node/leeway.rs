//! States on the edge of the feasible set.
//!
//! A parent meets its feasibility cuts only to a tolerance, so no cut can move a state that misses
//! by less. And a child that relaxed its own rows would hand a larger error on. So the incoming state
//! itself gets some leeway, whose use is charged at its price.

use super::{Answer, Context, Node, Workspace};
use crate::linalg::dense;
use crate::sddp::cuts::Cuts;
use crate::sddp::parameters::{APEX, LEEWAYS};
use crate::sddp::stage::Stage;
use crate::{Error, Result};

impl Node {
    pub fn solve(
        &mut self,
        stage: &Stage,
        cuts: Option<&Cuts>,
        cx: Context,
        space: &mut Workspace,
    ) -> Result<Answer> {
        (space.solves, self.clock, self.charge) = (space.solves + 1, self.clock + 1, 0.0);
        let mut answer = self.attempt(stage, cuts, cx, space);
        let (lower, upper) = (&self.lp.lower[stage.incoming()], &self.lp.upper[stage.incoming()]);
        if !is_marginal(&answer, space) || lower != upper {
            return answer;
        }
        let state = lower.to_vec();
        for share in LEEWAYS {
            for (column, &x) in stage.incoming().zip(&state) {
                let room = if stage.is_whole(column, x) { 0.0 } else { leeway(share, x) };
                self.set_bounds(column, x - room, x + room);
            }
            answer = self.attempt(stage, cuts, cx, space);
            if let Ok(Answer::Solved(bound)) = &mut answer {
                let slopes = &self.reduced(space)[stage.incoming()];
                let rooms = stage.incoming().map(|j| (self.lp.upper[j] - self.lp.lower[j]) / 2.0);
                let charge: f64 =
                    slopes.iter().zip(rooms).map(|(slope, room)| slope.abs() * room).sum();
                let most = if stage.has_cones() { APEX * charge } else { charge };
                (*bound, self.charge) = (*bound + charge, self.charge + most);
                if !space.is_relaxed {
                    break;
                }
            }
        }
        stage.incoming().zip(state).for_each(|(column, x)| self.set_bounds(column, x, x));
        answer
    }
}

pub(super) fn leeway(share: f64, x: f64) -> f64 {
    share * (1.0 + x.abs())
}

fn is_marginal(answer: &Result<Answer>, space: &Workspace) -> bool {
    match answer {
        Ok(Answer::Solved(_)) => space.is_relaxed,
        Ok(Answer::Infeasible(cut, _)) => {
            let most = |slope: f64, x: f64| slope.abs() * leeway(LEEWAYS[1], x);
            cut.at(&cut.state) <= dense::sum(&cut.slope, &cut.state, most)
        }
        Err(error) => matches!(error, Error::Solve(_)),
    }
}
