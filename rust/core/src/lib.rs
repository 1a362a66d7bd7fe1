//! Progressive Hedging for multi-stage stochastic programs.
//!
//! Each module uses only those before it: `model`, `oracle`, `master`, `schedule`,
//! `certificate`, `run`.

mod certificate;
mod error;
pub mod master;
pub mod model;
pub mod oracle;
mod run;
pub mod schedule;
mod stop;

pub use certificate::Policy;
pub use error::{Error, Result};
pub use run::{Progress, Run, Settings, Verdict, WarmStart};
pub use stop::Stop;

// TUNING
#[macro_export]
macro_rules! knob {
    ($name:literal, $default:expr) => {{
        static V: std::sync::OnceLock<f64> = std::sync::OnceLock::new();
        *V.get_or_init(|| {
            std::env::var($name).ok().and_then(|v| v.parse().ok()).unwrap_or($default)
        })
    }};
}
pub static COUNTS: [std::sync::atomic::AtomicU64; 8] =
    [const { std::sync::atomic::AtomicU64::new(0) }; 8];
pub fn count(k: usize) {
    if knob!("COUNT", 0.0) > 0.0 {
        COUNTS[k].fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    }
}
