//! One binary for all tests, since each more would be linked anew.

mod benders;
mod branching;
mod certificate;
mod common;
mod concurrency;
mod dense;
mod lu;
mod multifrontal;
mod oracles;
mod projection;
mod run;
mod sampler;
