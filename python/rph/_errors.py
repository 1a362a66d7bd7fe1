"""The two exceptions that rph raises."""


class ModelError(ValueError):
    """A mistake in a model, tree, option or file."""


class SolveError(RuntimeError):
    """A subproblem solver failed beyond recovery."""
