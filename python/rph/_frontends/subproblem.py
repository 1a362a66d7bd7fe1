"""One scenario's CVXPY model, with its variables assigned to stages."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

from rph._errors import ModelError
from rph._program.dual_rows import Names
from rph._program.layout import Layout

if TYPE_CHECKING:
    import cvxpy as cp


class Subproblem:
    """A CVXPY problem and, for each stage, a dict from name to a variable or a slice of one.

    Scenarios that share a stage's node must agree on that stage's variables. A variable that no
    stage lists belongs to the scenario alone. `duals` names the constraints whose prices
    `Result.dual` is to give.
    """

    def __init__(
        self,
        model: cp.Problem,
        stages: Sequence[Mapping[str, cp.Expression]],
        duals: Mapping[str, cp.Constraint] | None = None,
    ) -> None:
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
        self._dual_places = {} if duals is None else _places_of(duals, model.constraints)
        self.duals = dict(duals or {})

    @property
    def _dual_names(self) -> Names:
        return tuple((name, tuple(map(int, item.shape))) for name, item in self.duals.items())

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


def _places_of(duals: object, constraints: list[Any]) -> dict[str, int]:
    """Each named constraint's place among the model's."""
    from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

    if not isinstance(duals, Mapping):
        raise ModelError(
            f"duals must be a dict from name to constraint, not {type(duals).__name__}; write for "
            'example {"balance": balance}'
        )
    places = defaultdict(list)
    for place, constraint in enumerate(constraints):
        places[id(constraint)].append(place)
    for name, constraint in duals.items():
        if not isinstance(name, str):
            raise ModelError(f"duals has the name {name!r}; names must be strings")
        if type(constraint) not in (Equality, Inequality, NonNeg, NonPos, Zero):
            raise ModelError(
                f"{name!r} in duals is of type {type(constraint).__name__}; give one constraint "
                "written with ==, <= or >=, and give each of several a name of its own"
            )
        if constraint.is_complex():
            raise ModelError(f"{name!r} in duals is complex; constrain its two parts separately")
        if (count := len(places[id(constraint)])) != 1:
            fault = f"is {count} times" if count else "is not"
            raise ModelError(
                f"{name!r} in duals {fault} among the model's constraints; keep the constraint in "
                "a variable, and give that same object once to cp.Problem and once to duals"
            )
    return {name: places[id(constraint)][0] for name, constraint in duals.items()}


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
