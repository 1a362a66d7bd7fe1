"""One scenario's values and prices, put into its Pyomo model."""

import warnings
from typing import Any

from pyomo.core import Suffix

from rph._errors import ModelError, ModelWarning, SolveError
from rph._frontends.global_state import LOCK
from rph._frontends.pyomo.components import check_model
from rph._frontends.pyomo.parameters import assign, restoring
from rph._program.layout import element_names
from rph._results.data import ResultData
from rph._results.duals import required
from rph._results.writing.pyomo_target import Target
from rph._results.writing.pyomo_values import values_of

_SOLVERS_SUFFIXES = "dual", "rc", "slack"


def write_pyomo(result: ResultData, model: Any, scenario: int) -> None:
    """All that can fail comes before the first lasting change."""
    check_model(model)
    with LOCK:
        target = Target(result, model, scenario)
        with restoring([parameter for parameter, _ in target.parameters]):
            assign(target.parameters)
            compiled, has_same_names = target.compiled()
        values = values_of(target, compiled)
    suffixes = {name: own for name in _SOLVERS_SUFFIXES if _imports(own := model.component(name))}
    duals = []
    if "dual" in suffixes:
        named = dict(zip(compiled.row_names, compiled.form.constraints, strict=True))
        duals = _duals(target, named, has_same_names)
    assign(target.parameters)
    for variable, number in values:
        variable.set_value(number, skip_validation=True)
    for suffix in suffixes.values():
        # What an earlier solve left there is not of these values.
        suffix.clear_all_values()
    for constraint, price in duals:
        suffixes["dual"][constraint] = price


def _imports(component: Any) -> bool:
    return isinstance(component, Suffix) and component.active and component.import_enabled()


def _duals(target: Target, rows: dict[str, Any], has_same_names: bool) -> list[tuple[Any, float]]:
    """The values are worth having without them, so any that are missing cost only a warning."""
    try:
        if not has_same_names:
            raise ModelError(
                "the constraints are named otherwise than when they were solved; fill a "
                "ConstraintList in a fixed order"
            )
        prices = _prices(target)
    except (ModelError, SolveError) as error:
        if rows:
            _warn(f"the model's dual suffix stays empty: {error}")
        return []
    if missing := [name for name in rows if name not in prices]:
        _warn(
            f"the result has no dual for {len(missing)} of the model's constraints, such as "
            f"{missing[0]!r}; give them the same names in all scenarios, and none of those to "
            "another constraint in duals"
        )
    rows = rows | {name: own for name, own in target.across_constraints.items() if own.active}
    return [(rows[name], price) for name, price in prices.items() if name in rows]


def _prices(target: Target) -> dict[str, float]:
    """By the names of the scenario's constraints. The result has first those in `duals`, then the
    priced ones across scenarios, and then all by their own names."""
    result, duals = target.result, required(target.result._duals)
    values = duals.table(result).values[target.scenario].tolist()
    kept = {(own.name, own.place): own.constraint for own in target.excesses}
    names = list(target.models.aliased[target.scenario])
    for across in result._layout.across:
        if across.kind != "chance":
            names += [kept.get((across.name, place), "") for place in range(across.size)]
    names += element_names(duals.names)[len(names) :]
    return dict(zip(names, values, strict=True))


def _warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=6)
