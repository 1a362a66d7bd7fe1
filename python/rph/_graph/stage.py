"""One node's model, with its states and its outcomes."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from rph._errors import ModelError
from rph._frontends.subproblem import Subproblem, variable_of
from rph._program.layout import Shape
from rph._tree.inputs import as_weights, length_of
from rph._tree.labels import Axis, unlabelled
from rph._types import Floats


class Stage:
    """A CVXPY problem or a Pyomo `ConcreteModel` for one node, which sees its outcome first.

    Args:
        model: The stage's own cost and constraints, without any cost to go.
        states: For each name, its incoming and its outgoing variable or slice, of one shape.
        outcomes: For each parameter, a table with a row for each joint outcome. A mutable Pyomo
            `Param` may go by its name, as a scalar one must.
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
        self.model = model
        self.states = _as_dict(states, "states", '{"level": (before, level)}')
        self.outcomes = _as_dict(outcomes, "outcomes", "{inflow: [10, 20, 30]}")
        self.decisions = _as_dict(decisions, "decisions", '{"hydro": hydro}')
        self.duals = _as_dict(duals, "duals", '{"supply": supply}')
        self.probabilities = probabilities
        for role, names in ("the state", states), ("the decision", decisions), ("the dual", duals):
            for name in names or ():
                if not isinstance(name, str):
                    raise ModelError(f"{role} {name!r} needs a string for its name")
        for name, pair in self.states.items():
            _check_pair(name, pair)
        self._pyomo: Any = None
        """A Pyomo model's `PyomoStage`."""
        pairs = self.states
        if any(kind.__module__.startswith("pyomo.") for kind in type(model).__mro__):
            from rph._graph.pyomo_names import PyomoStage

            self._pyomo = own = PyomoStage(model, self.states, self.decisions, self.duals)
            pairs = {name: (own.incoming[name], own.outgoing[name]) for name in self.states}
        else:
            self._take_cvxpy()
        self._shapes = {name: _shape(name, *pair) for name, pair in pairs.items()}

    def _take_cvxpy(self) -> None:
        import cvxpy as cp

        if not isinstance(self.model, cp.Problem):
            raise ModelError(
                f"the model must be a cvxpy.Problem, not {type(self.model).__name__}; pass "
                "cp.Problem(objective, constraints), or a Pyomo ConcreteModel"
            )
        for name, pair in self.states.items():
            _check_variable("the incoming state", name, pair[0])
            _check_variable("the outgoing state", name, pair[1])
        for name, item in self.decisions.items():
            _check_variable("the decision", name, item)
            if name in self.states and item is not self.states[name][1]:
                raise ModelError(f"{name!r} is both a state and a decision; rename one of them")
        for parameter in self.outcomes:
            if not isinstance(parameter, cp.Parameter):
                raise ModelError(
                    f"outcomes has the key {parameter!r}; give the cp.Parameter itself"
                )
        tables = {parameter.name(): table for parameter, table in self.outcomes.items()}
        self._count = common_length({name: length_of(own) for name, own in tables.items()}, tables)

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


def _check_pair(name: object, pair: Any) -> None:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ModelError(
            f"the state {name!r} must be a pair of its incoming and its outgoing variable, such as "
            "(before, level)"
        )


def _shape(name: str, incoming: Any, outgoing: Any) -> Shape:
    if incoming.shape != outgoing.shape:
        raise ModelError(
            f"the state {name!r} comes in with shape {incoming.shape} and goes out with "
            f"{outgoing.shape}; give both one shape"
        )
    return tuple(map(int, outgoing.shape))


def _check_variable(role: str, name: object, item: object) -> None:
    import cvxpy as cp

    if not isinstance(variable := variable_of(item), cp.Variable) or variable.is_complex():
        raise ModelError(
            f"{role} {name!r} is of type {type(variable).__name__}; give a real cp.Variable or a "
            "slice of one, and tie it to any expression with an equality constraint"
        )


def common_length(lengths: Mapping[str, int], tables: Mapping[str, Any]) -> int:
    """The number of outcomes, from that of each parameter's rows."""
    for name, length in lengths.items():
        if not length:
            raise ModelError(
                f"the table of {name} is {tables[name]!r}; give a row for each outcome, and "
                "[value] for a single one"
            )
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ModelError(
            f"the tables of outcomes have different lengths ({listed}); row k of all tables is one "
            "joint outcome, so list every combination of independent ones"
        )
    return next(iter(lengths.values()), 1)
