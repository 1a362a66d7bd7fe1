"""Benders decomposition. The algorithm is in the Rust core, under `benders`."""
