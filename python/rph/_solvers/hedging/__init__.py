"""Progressive Hedging: the options, and the loop that drives the Rust core."""
