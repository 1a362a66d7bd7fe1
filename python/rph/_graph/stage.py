"""One node's model, with its states and its outcomes."""

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rph._errors import ModelError
from rph._frontends.subproblem import Subproblem, variable_of
from rph._tree.inputs import as_weights
from rph._tree.labels import Axis, unlabelled
from rph._types import Floats


class Stage:
    """A CVXPY problem for one node. Its outcome is seen before it decides.

    Args:
        model: The stage's own cost and constraints, without any cost to go.
        states: For each name, its incoming and its outgoing variable or slice, of one shape.
        outcomes: For each parameter, a table with a row for each joint outcome.
        probabilities: One for each row; equal ones by default.
        decisions: The other variables or slices that `Policy.decide` and simulations are to give.
        duals: The constraints whose prices simulations are to give.
    """

    def __init__(
        self,
        model: Any,
        states: Mapping[str, tuple[Any, Any]],
        outcomes: Mapping[Any, ArrayLike] | None = None,
        probabilities: ArrayLike | None = None,
        decisions: Mapping[str, Any] | None = None,
        duals: Mapping[str, Any] | None = None,
    ) -> None:
        import cvxpy as cp

        if not isinstance(model, cp.Problem):
            raise ModelError(
                f"the model must be a cvxpy.Problem, not {type(model).__name__}; pass "
                "cp.Problem(objective, constraints)"
            )
        self.model = model
        self.states = _as_dict(states, "states", '{"level": (before, level)}')
        self.outcomes = _as_dict(outcomes, "outcomes", "{inflow: [10, 20, 30]}")
        self.decisions = _as_dict(decisions, "decisions", '{"hydro": hydro}')
        self.duals = _as_dict(duals, "duals", '{"supply": supply}')
        for name, pair in self.states.items():
            _check_state(name, pair)
        for name, item in self.decisions.items():
            _check_variable("the decision", name, item)
            if name in self.states and item is not self.states[name][1]:
                raise ModelError(f"{name!r} is both a state and a decision; rename one of them")
        self.probabilities, self._count = probabilities, _count(self.outcomes)

    def _unlabelled(self, columns: Axis) -> tuple[dict[Any, Any], Floats]:
        """The tables and the probabilities, in the order of their labels."""
        rows, names = (
            Axis(),
            {key: f"the table of {name_of(key, place)}" for place, key in enumerate(self.outcomes)},
        )
        tables = {
            key: unlabelled(own, names[key], rows, columns) for key, own in self.outcomes.items()
        }
        chances = unlabelled(self.probabilities, "probabilities", rows)
        return tables, as_weights(chances, self._count, "probabilities")

    def _subproblem(self, order: Mapping[str, Any]) -> Subproblem:
        """It lists the incoming states in this order, the outgoing ones, and the decisions."""
        sides = [{name: self.states[name][side] for name in order} for side in (0, 1)]
        decisions = {name: own for name, own in self.decisions.items() if name not in self.states}
        return Subproblem(self.model, [*sides, decisions], self.duals or None)


def name_of(parameter: Any, place: int) -> str:
    """CVXPY numbers those without a name anew in each model, so here they go by their places."""
    name: str = parameter.name()
    return f"param{place}" if name == f"param{parameter.id}" else name


def _as_dict(value: object, name: str, example: str) -> dict[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise ModelError(f"{name} must be a dict, not {type(value).__name__}; write {example}")
    return dict(value or {})


def _check_state(name: object, pair: Any) -> None:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ModelError(
            f"the state {name!r} must be a pair of its incoming and its outgoing variable, such as "
            "(before, level)"
        )
    for side, item in zip(("the incoming state", "the outgoing state"), pair, strict=True):
        _check_variable(side, name, item)
    if pair[0].shape != pair[1].shape:
        raise ModelError(
            f"the state {name!r} comes in with shape {pair[0].shape} and goes out with "
            f"{pair[1].shape}; give both one shape"
        )


def _check_variable(role: str, name: object, item: object) -> None:
    import cvxpy as cp

    if not isinstance(name, str):
        raise ModelError(f"{role} {name!r} needs a string for its name")
    if not isinstance(variable := variable_of(item), cp.Variable) or variable.is_complex():
        raise ModelError(
            f"{role} {name!r} is of type {type(variable).__name__}; give a real cp.Variable or a "
            "slice of one, and tie it to any expression with an equality constraint"
        )


def _count(outcomes: Mapping[Any, Any]) -> int:
    import cvxpy as cp

    lengths = {}
    for parameter, table in outcomes.items():
        if not isinstance(parameter, cp.Parameter):
            raise ModelError(f"outcomes has the key {parameter!r}; give the cp.Parameter itself")
        length = getattr(table, "shape", None) or [
            len(table) if isinstance(table, Sized) and np.iterable(table) else 0
        ]
        if not length[0]:
            raise ModelError(
                f"the table of {parameter.name()} is {table!r}; give a row for each outcome, and "
                "[value] for a single one"
            )
        lengths[parameter.name()] = int(length[0])
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ModelError(
            f"the tables of outcomes have different lengths ({listed}); row k of all tables is one "
            "joint outcome, so list every combination of independent ones"
        )
    return next(iter(lengths.values()), 1)
