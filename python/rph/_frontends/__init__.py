"""The ways to give a problem: CVXPY models, SMPS files, and a user's own oracle."""
