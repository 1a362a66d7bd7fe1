//! One node's recent evaluations, by state. Many tree nodes may ask it the same question.

use std::collections::HashMap;

use crate::benders::node::Evaluation;

pub struct Entry {
    /// The latest pass that used it.
    pub pass: u64,
    /// Between its policy and its cut.
    pub gap: f64,
    pub evaluation: Evaluation,
}

#[derive(Default)]
pub struct Memo(HashMap<Vec<u64>, Entry>);

impl Memo {
    pub fn get(&mut self, state: &[f64]) -> Option<&mut Entry> {
        self.0.get_mut(&rounded(state))
    }

    pub fn insert(&mut self, state: &[f64], pass: u64, evaluation: Evaluation) {
        self.0.insert(rounded(state), Entry { pass, gap: evaluation.gap(state), evaluation });
    }

    pub fn keep_only(&mut self, pass: u64) {
        self.0.retain(|_, entry| entry.pass == pass);
    }

    /// Forgets its oldest pass, if it has more than `most` entries.
    pub fn trim(&mut self, most: usize) {
        let oldest = self.0.values().map(|entry| entry.pass).min().filter(|_| self.0.len() > most);
        self.0.retain(|_, entry| Some(entry.pass) != oldest);
    }
}

fn rounded(state: &[f64]) -> Vec<u64> {
    state.iter().map(|x| ((x * 2f64.powi(40)).round() + 0.0).to_bits()).collect()
}
