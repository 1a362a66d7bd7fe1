//! Candidates that are judged ahead of their turn, for the sake of an early policy.

use super::search::{Search, Verdict, seconds_left};
use crate::Result;
use crate::benders::parameters::branch_and_cut::*;
use crate::benders::pass::Pass;
use crate::benders::two_stage::Recourse;
use crate::branching::{Limits, Node};

impl Search {
    /// A proof does not need it yet. But it may halve the gap, or there may be work to spare.
    pub fn try_waiting(&mut self, pass: &mut Pass, recourse: &mut Recourse) -> Result<()> {
        let is_spare = self.work.integer_solves <= INTEGER_SHARE * self.all_work(pass, recourse);
        let halfway = (pass.best.value + pass.best.bound) / 2.0;
        match self.waiting.take_if(|best| is_spare || best.0 < halfway) {
            Some((_, x)) => self.follow_up(pass, recourse, &x).map(drop),
            None => Ok(()),
        }
    }

    pub fn wants_candidate(&self, pass: &Pass, recourse: &Recourse) -> bool {
        let share = HEURISTIC_SHARE[usize::from(pass.best.value.is_finite())];
        let others = self.all_work(pass, recourse) - self.work.heuristic;
        self.work.heuristic <= share * others
    }

    /// Rounds the latest fractional point, and searches the master near it. Only while there is no
    /// policy does it search all of the master.
    pub fn try_candidates(&mut self, pass: &mut Pass, recourse: &mut Recourse) -> Result<()> {
        let (walk, before) = (pass.walk, self.all_work(pass, recourse));
        let integer = &pass.root().program.integer;
        let near = std::mem::take(&mut self.fractional);
        let mut neighbourhood = Node::root();
        if !near.is_empty() {
            for offset in ROUNDINGS {
                let x: Vec<f64> = near.iter().map(|x| x + offset).collect();
                self.follow_up(pass, recourse, &x)?;
            }
            let best = pass.best.policy.as_ref().map_or(&near, |policy| &policy.x);
            for &j in integer {
                let (low, high) = (near[j].min(best[j]), near[j].max(best[j]));
                neighbourhood.restrict(j, ((low + 1e-6).floor(), (high - 1e-6).ceil()));
            }
        }
        self.searches += 1;
        for _ in 0..CANDIDATE_ROUNDS {
            let limits = Limits {
                nodes: FIRST_NODES * f64::from(self.searches),
                seconds: seconds_left(pass.deadline) * TIME_SHARE,
                ..Limits::within(PRUNED * pass.best.allowed())
            };
            let cutoff = Self::cutoff(pass.best);
            let search = || self.master.search(walk, &neighbourhood, limits, cutoff);
            match pass.stats.time("master", search)? {
                Some(x) if self.follow_up(pass, recourse, &x)? => {}
                _ if cutoff.is_finite() || neighbourhood.is_root() => break,
                _ => neighbourhood = Node::root(),
            }
            let spent = self.all_work(pass, recourse) - before;
            if pass.best.is_settled() || spent > HEURISTIC_SHARE[0] * before {
                break;
            }
        }
        self.work.heuristic += self.all_work(pass, recourse) - before;
        Ok(())
    }

    /// Takes the integers nearest to `x` through a few rounds of cuts. Returns whether it got any.
    fn follow_up(&mut self, pass: &mut Pass, recourse: &mut Recourse, x: &[f64]) -> Result<bool> {
        let (walk, program) = (pass.walk, pass.root().program);
        let mut node = Node::root().fixed(&program.integer, x);
        for round in 0..CANDIDATE_ROUNDS {
            let Some((decision, relaxed)) = self.master.solve(walk, &node)? else {
                return Ok(round > 0);
            };
            // Greater efforts are left to the tree.
            let is_checked = matches!(&self.checked,
                Some((state, effort)) if *effort > 1 && *state == program.state_of(&decision.x));
            if is_checked
                || relaxed.objective >= Self::cutoff(pass.best)
                || !matches!(self.judge(pass, recourse, &mut node, decision)?, Verdict::Cut)
            {
                return Ok(round > 0);
            }
        }
        Ok(true)
    }
}
