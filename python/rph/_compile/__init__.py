"""From CVXPY models to arrays.

All modules here but `errors`, `own` and `nonconvex` import CVXPY.
"""
