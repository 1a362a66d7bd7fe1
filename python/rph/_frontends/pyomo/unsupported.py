"""Refusals of the models for mpi-sppy whose meaning lies outside their Pyomo components."""

from typing import Any

from pyomo.core import Constraint, Objective
from pyomo.core.expr import identify_variables

from rph._errors import ModelError


def check_supported(model: Any) -> None:
    if hasattr(model, "_agnostic_dict"):
        raise ModelError(
            "the model only stands in for a guest model of mpi-sppy's agnostic interface, which is "
            "not supported; give a creator that returns the whole model in Pyomo"
        )
    if getattr(getattr(model, "_mpisppy_data", None), "has_variable_probability", False):
        raise ModelError(
            "the model has probabilities by variable, which are not supported; where a variable "
            "has the probability 0, make it one of its node's surrogates"
        )


class StandIns:
    """mpi-sppy's wrappers for ADMM pad a node's list with variables that are fixed at 0, and give
    them the probability 0 on the side. Tied, they would hold the real ones at 0."""

    def __init__(self) -> None:
        self._free: set[tuple[str, str]] = set()
        self._padded: set[tuple[str, str]] = set()

    def add(self, node: str, model: Any, tied: dict[str, Any]) -> None:
        self._free |= {(node, name) for name, variable in tied.items() if not variable.fixed}
        if bare := {name: variable for name, variable in tied.items() if _is_bare(variable)}:
            used = _used(model)
            self._padded |= {(node, name) for name, own in bare.items() if id(own) not in used}
        if both := self._free & self._padded:
            node, name = min(both)
            raise ModelError(
                f"at node {node!r}, some scenarios decide {name!r} and others have a stand-in that "
                "is fixed at 0, as from mpi-sppy's wrappers for ADMM; their probabilities by "
                "variable are not supported. Add the stand-in to its node's surrogate_vardatas to "
                "leave it untied, or give it the bounds (0, 0) to hold all at 0"
            )


def _is_bare(variable: Any) -> bool:
    """As `Var()` makes it, and then fixed at 0."""
    is_zero = variable.fixed and variable.value == 0
    return is_zero and variable.parent_component() is variable and variable.bounds == (None, None)


def _used(model: Any) -> set[int]:
    """The ids of the variables in the objective, or in a constraint that decides something."""
    used: set[int] = set()
    for row in model.component_data_objects((Constraint, Objective), active=True):
        variables = list(identify_variables(row.expr))
        if row.ctype is Objective or not all(variable.fixed for variable in variables):
            used.update(map(id, variables))
    return used
