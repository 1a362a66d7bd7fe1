"""From CVXPY models to arrays. Every module here but `nonconvex` imports CVXPY."""
