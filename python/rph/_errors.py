"""The exceptions that rph raises, and its warning."""


class ModelError(ValueError):
    """A mistake in a model, tree, option or file."""


class SolveError(RuntimeError):
    """A subproblem solver failed beyond recovery, or the answer contradicts the model."""


class ModelWarning(UserWarning):
    """A model that is valid, but very probably not what was meant."""
