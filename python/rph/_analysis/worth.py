"""Lets a `Comparison` that the first release pickled find its class, which has moved."""

from rph._analysis.value import Comparison

__all__ = ["Comparison"]
