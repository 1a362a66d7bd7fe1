//! A float that threads share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Relaxed throughout: each number stands alone, and readers that need several to agree must
/// synchronise by other means.
#[derive(Default)]
pub struct AtomicF64(AtomicU64);

impl AtomicF64 {
    pub fn zeros(length: usize) -> Vec<Self> {
        (0..length).map(|_| Self::default()).collect()
    }

    #[inline]
    pub fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }

    #[inline]
    pub fn set(&self, value: f64) {
        self.0.store(value.to_bits(), Relaxed);
    }

    #[inline]
    pub fn add(&self, change: f64) {
        let sum = |bits| Some((f64::from_bits(bits) + change).to_bits());
        // The closure never refuses, so there is no error to handle.
        let _ = self.0.fetch_update(Relaxed, Relaxed, sum);
    }
}
