"""One scenario's model, with its variables assigned to stages."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from rph._errors import ModelError
from rph._frontends.across.constraints import Chance, Expectation, checked_across
from rph._program.across import Across, excess_name
from rph._program.dual_rows import Names
from rph._program.layout import Layout


class Subproblem:
    """A CVXPY problem or a Pyomo `ConcreteModel` and, for each stage, a dict from name to a
    variable or a slice of one. With Pyomo a stage may also be a list or a `Block`, which keep
    Pyomo's names.

    Scenarios that share a stage's node must agree on that stage's variables. A variable that no
    stage lists belongs to the scenario alone. `duals` names the constraints whose prices
    `Result.dual` is to give; a Pyomo model's all have theirs under their own names. `across` names
    the constraints that hold across the scenarios, each an `Expectation` or a `Chance`.
    """

    def __init__(
        self,
        model: Any,
        stages: Sequence[Any],
        duals: Mapping[str, Any] | None = None,
        across: Mapping[str, Expectation | Chance] | None = None,
    ) -> None:
        self.model = model
        self._pyomo: Any = None
        """A Pyomo model's `ListedModel`."""
        if any(kind.__module__.startswith("pyomo.") for kind in type(model).__mro__):
            from rph._frontends.pyomo.listing import ListedModel

            self._pyomo = ListedModel.of(model, _checked_stages(stages), duals)
        else:
            self._take_cvxpy(stages, duals)
        self.stages = [dict(own) if isinstance(own, Mapping) else own for own in stages]
        self.duals = dict(duals or {})
        self.across = {} if across is None else checked_across(across, self.duals)
        self._lowered: Subproblem | None = None
        """For CVXPY, the same with its excesses as variables, which the last stage lists last."""
        self._described: tuple[Across, ...] = ()
        if self.across and self._pyomo:
            from rph._frontends.pyomo.across import stated

            self._pyomo = self._pyomo._replace(across=stated(self.across, self._pyomo.duals))
            self._described = tuple(self._pyomo.across)
        elif self.across and self.stages:
            self._lower()

    def _lower(self) -> None:
        import cvxpy as cp

        from rph._frontends.across.in_cvxpy import check_variables, definitions

        found, model = definitions(self.across, self.model), self.model
        listed = (variable_of(own) for stage in self.stages for own in stage.values())
        check_variables(found, [*model.variables(), *listed])
        rules = [rule for own in sorted(found, key=lambda o: o.across.name) for rule in own.rules]
        last = self.stages[-1] | {excess_name(own.across.name): own.variable for own in found}
        prices = {own.across.name: own.rules[0] for own in found if own.across.kind != "chance"}
        whole = cp.Problem(model.objective, model.constraints + rules)
        self._lowered = Subproblem(whole, [*self.stages[:-1], last], self.duals | prices or None)
        self._described = tuple(own.across for own in found)

    def _take_cvxpy(self, stages: Sequence[Any], duals: object) -> None:
        import cvxpy as cp

        if not isinstance(self.model, cp.Problem):
            raise ModelError(
                f"the model must be a cvxpy.Problem, not {type(self.model).__name__}; "
                "pass cp.Problem(objective, constraints), or a Pyomo ConcreteModel"
            )
        for stage, listed in enumerate(_checked_stages(stages)):
            if not isinstance(listed, Mapping):
                raise ModelError(
                    f"stage {stage} must be a dict from name to variable, not "
                    f'{type(listed).__name__}; write for example {{"order": order}}, or {{}} '
                    "for a stage with no variables"
                )
            for name, expression in listed.items():
                _check_listed(stage, name, expression)
        self._dual_places = {} if duals is None else _places_of(duals, self.model.constraints)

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


def _checked_stages(stages: object) -> Sequence[Any]:
    if isinstance(stages, str) or not isinstance(stages, Sequence):
        raise ModelError(
            f"stages must be a list with one dict a stage, not {type(stages).__name__}; "
            'write for example [{"order": order}, {"sold": sold}]'
        )
    return stages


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
