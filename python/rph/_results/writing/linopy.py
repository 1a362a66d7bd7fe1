"""A result in a linopy model."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from linopy.constants import Result, Solution, Status

from rph._errors import ModelError, ModelWarning, SolveError, depth_in_package
from rph._frontends.linopy.matrices import Array, Matrices
from rph._frontends.linopy.scenarios import Scenarios
from rph._program.coordinates import Grid
from rph._program.layout import Shape
from rph._results.data import ResultData
from rph._types import Floats, Ints

_CONDITIONS = {"optimal": "optimal", "time_limit": "time_limit", "pass_limit": "iteration_limit"}
_MISFIT = 1e-3
"""By this share a policy must miss a target's rows or objective to be taken for another model's."""


class MisfitError(ModelError):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"the result does not fit the target, so nothing was written: {cause}; give the model "
            "or the network that was solved"
        )


def write_linopy(result: ResultData, model: Any) -> None:
    answer = Answer(result, matrices := Matrices.of(model))
    answer.check(matrices)
    answer.assign(model)


class Answer:
    """A result in a model's columns and rows, matched by names and coordinates. The result may have
    more arrays than the model. A column that no array of the model has is 0."""

    def __init__(self, result: ResultData, matrices: Matrices) -> None:
        self._result, self._matrices = result, matrices
        if (origin := result._layout.origin) is None:
            raise MisfitError("it is not from Problem.from_linopy or Problem.from_pypsa")
        self._origin, names = origin, result._tree._names or range(len(result.x))
        self._scenarios, self.x = Scenarios(origin.dimension, names), np.zeros(len(matrices.cost))
        for _, columns, scenario, place in self._pairs(matrices.variables, result._layout.grids):
            self.x[columns] = result.x[0 if scenario is None else scenario, place]
        self.x[matrices.integer] = self.x[matrices.integer].round()
        shapes = dict(result._duals.names if result._duals else ())
        shapes |= {name: own.grid for name, own in result._layout.scattered.items()}
        self._rows = list(self._pairs(matrices.active_constraints, shapes))

    def check(self, whole: Matrices) -> None:
        """That the values suit this model, unless it is the very one that was solved. `whole` is
        the model as it is."""
        if whole.digest() != self._origin.digest:
            self._check_rows()
            self._check_objective()
            self._check_prices()

    def _check_rows(self) -> None:
        own, x = self._matrices, self.x
        # What should be 0 is so only beside the other values.
        sizes = abs(x) + np.median(np.r_[1.0, abs(x[abs(x) > _MISFIT])])
        for values, lower, upper, size, name in (
            (x, own.lower, own.upper, sizes, own.column_name),
            (own.matrix @ x, own.row_lower, own.row_upper, abs(own.matrix) @ sizes, own.row_name),
        ):
            excess = np.maximum(lower - values, values - upper)
            for place in np.flatnonzero(excess > _MISFIT * size):
                raise MisfitError(f"its policy breaks the limits of {name(int(place))!r}")

    def _check_objective(self) -> None:
        own, x, result = self._matrices, self.x, self._result
        value = own.cost @ x + x @ (own.hessian @ x) / 2 + own.constant
        weights = result._tree.probabilities
        mean = weights @ np.where(weights > 0, result.scenario_costs, 0.0)
        if min(abs(value - mean), abs(value - result.objective)) > _MISFIT * self._size:
            raise MisfitError(f"its policy has the objective {value:.8g} there, not {mean:.8g}")

    def _check_prices(self) -> None:
        """Where a limit that has a price does not bind, the model has a better policy."""
        if (duals := self._duals) is not None:
            own, rows = self._matrices, np.flatnonzero(np.nan_to_num(duals))
            values = (own.matrix @ self.x)[rows]
            room = np.minimum(values - own.row_lower[rows], own.row_upper[rows] - values)
            if (gains := abs(duals[rows] * room)).sum() > _MISFIT * self._size:
                name = own.row_name(int(rows[gains.argmax()]))
                raise MisfitError(f"{name!r} has a price, but does not bind there")

    @property
    def _size(self) -> float:
        """Of the objective's terms."""
        own, x = self._matrices, self.x
        return float(max(abs(own.cost) @ abs(x) + abs(x @ (own.hessian @ x)) / 2, 1.0))

    def assign(self, model: Any) -> bool:
        """Says whether there were prices."""
        own, duals, weight = self._matrices, self._duals, model.objective.scaling
        primal = _by_label(self.x * own.column_scales + 0.0, own.column_labels, model.variables)
        solution = Solution(primal, objective=weight * self._result.objective)
        if duals is not None:
            scaled = weight * duals / own.row_scales
            solution.dual = _by_label(scaled, own.row_labels, model.constraints)
        model.solver = None
        model.reset_solution()
        # The best policy for a given first stage need not be the model's optimum.
        is_solved = "evaluated" not in self._result._state and self._result.status in _CONDITIONS
        condition = _CONDITIONS[self._result.status] if is_solved else "suboptimal"
        model.assign_result(Result(Status.from_termination_condition(condition), solution))
        return duals is not None

    @cached_property
    def _duals(self) -> Floats | None:
        """The extensive form's, which hold the probabilities."""
        if self._result._duals is None:
            return None
        try:
            stages, table = self._result._duals.table(self._result)
        except (ModelError, SolveError) as error:
            text = f"the values are written without prices: {error}"
            warnings.warn(text, ModelWarning, stacklevel=depth_in_package())
            return None
        chances = self._result._tree.probabilities[:, None]
        # The duals of a scenario of probability 0 are not conditional.
        weighted = table * np.where((chances == 0) & (stages > 0), 1.0, chances)
        duals = np.full(len(self._matrices.row_lower), np.nan)
        for name, rows, scenario, place in self._rows:
            if own := self._result._layout.scattered.get(name):
                scenario, place = own.scenarios[place], own.elements[place]
                duals[rows] = np.where(scenario < 0, table[0, place], weighted[scenario, place])
            elif scenario is None:
                duals[rows] = weighted[:, place].sum(axis=0)
            else:
                duals[rows] = weighted[scenario, place]
        return duals

    def _pairs(
        self, arrays: list[Array], shapes: Mapping[str, Shape]
    ) -> Iterator[tuple[str, Ints, Ints | None, Ints]]:
        """For each array: its name, its columns or rows, their scenarios if it goes by those, and
        their places in a row of the result's table, or else in a `Scattered`."""
        starts, start = {}, 0
        for name, shape in shapes.items():
            starts[name], start = start, start + math.prod(shape)
        for array in (own for own in arrays if (own.places >= 0).any()):
            if not isinstance(grid := shapes.get(name := array.name), Grid):
                raise MisfitError(f"it lacks {name!r}")
            is_whole = len(grid.axes) == len(array.axes)
            whole = array.axes, array.places.reshape(1, -1)
            found = whole if is_whole else self._scenarios.table(array)
            if found is None or (places := grid.places_of(found[0])) is None:
                raise MisfitError(f"{name!r} has other coordinates or scenarios")
            scenario, entry = np.nonzero(found[1] >= 0)
            if (places[entry] < 0).any():
                raise MisfitError(f"{name!r} has another mask")
            own = self._result._layout.scattered.get(name)
            places = places[entry] + (0 if own and own.grid is grid else starts[name])
            yield name, found[1][scenario, entry], None if is_whole else scenario, places


def _by_label(values: Floats, labels: Ints, arrays: Any) -> Floats:
    whole = np.full(max((own.range[1] for _, own in arrays.items()), default=0), np.nan)
    whole[labels] = values
    return whole
