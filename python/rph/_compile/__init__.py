"""From CVXPY models to arrays. All modules here but `errors` and `own` import CVXPY."""
