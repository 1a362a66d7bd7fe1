"""One scenario's CVXPY model, with its variables assigned to stages."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

from rph._errors import ModelError
from rph._program.layout import Layout

if TYPE_CHECKING:
    import cvxpy as cp


class Subproblem:
    """A CVXPY problem and, for each stage, a dict from name to a variable or a slice of one.

    Scenarios that share a stage's node must agree on that stage's variables. A variable that no
    stage lists belongs to the scenario alone.
    """

    def __init__(self, model: cp.Problem, stages: Sequence[Mapping[str, cp.Expression]]) -> None:
        import cvxpy as cp

        if not isinstance(model, cp.Problem):
            raise ModelError(
                f"the model must be a cvxpy.Problem, not {type(model).__name__}; "
                "pass cp.Problem(objective, constraints)"
            )
        if isinstance(stages, str) or not isinstance(stages, Sequence):
            raise ModelError(
                f"stages must be a list with one dict a stage, not {type(stages).__name__}; "
                'write for example [{"order": order}, {"sold": sold}]'
            )
        for stage, listed in enumerate(stages):
            if not isinstance(listed, Mapping):
                raise ModelError(
                    f"stage {stage} must be a dict from name to variable, not "
                    f'{type(listed).__name__}; write for example {{"order": order}}, or {{}} '
                    "for a stage with no variables"
                )
            for name, expression in listed.items():
                _check_listed(stage, name, expression)
        self.model = model
        self.stages = [dict(listed) for listed in stages]

    @property
    def _layout(self) -> Layout:
        import cvxpy as cp

        stages = tuple(
            tuple((str(name), tuple(map(int, item.shape))) for name, item in listed.items())
            for listed in self.stages
        )
        return Layout(stages, isinstance(self.model.objective, cp.Maximize))


def variable_of(expression: Any) -> Any:
    """What lies under any indexing, transposing and reshaping."""
    while type(expression) in _selections():
        expression = expression.args[0]
    return expression


@cache
def _selections() -> frozenset[type]:
    from cvxpy.atoms.affine.index import index, special_index
    from cvxpy.atoms.affine.reshape import reshape
    from cvxpy.atoms.affine.transpose import transpose

    return frozenset({index, special_index, reshape, transpose})


def _check_listed(stage: int, name: object, expression: object) -> None:
    import cvxpy as cp

    if not isinstance(name, str):
        raise ModelError(f"stage {stage} has the name {name!r}; names must be strings")
    variable = variable_of(expression)
    if not isinstance(variable, cp.Variable):
        raise ModelError(
            f"{name!r} in stage {stage} is not a variable or a slice of one, but of type "
            f"{type(variable).__name__}; list a cp.Variable, and tie it to any expression with "
            "an equality constraint"
        )
    if variable.is_complex():
        raise ModelError(
            f"{name!r} in stage {stage} is complex; list its real and imaginary parts as two "
            "real variables"
        )
