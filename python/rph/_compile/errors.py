"""The error that a nonlinear oracle can recover from."""

from rph._errors import ModelError


class NotConic(ModelError):
    """The model breaks CVXPY's convexity rules, so it has no form as arrays."""
