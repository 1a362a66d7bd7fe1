"""Stochastic dual dynamic programming, for stage-wise problems."""
