"""From CVXPY models to arrays. Importing any module here imports CVXPY."""
