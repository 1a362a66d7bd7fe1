"""A result in a linopy model."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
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
    answer = Answer(result, Matrices.of(model))
    answer.check()
    answer.assign(model)


class Answer:
    """A result in a model's columns and rows, matched by names and coordinates. The result may have
    more arrays than the model. A column that no array of the model has is 0."""

    def __init__(self, result: ResultData, matrices: Matrices) -> None:
        self._result, self._matrices = result, matrices
        if (origin := result._layout.origin) is None:
            raise MisfitError("it is not from Problem.from_linopy or Problem.from_pypsa")
        self._scenarios = Scenarios(origin.dimension, result._tree._names or range(len(result.x)))
        self.x = np.zeros(len(matrices.cost))
        for columns, scenario, place in self._pairs(matrices.variables, result._layout.grids):
            self.x[columns] = result.x[scenario, place]
        self.x[matrices.integer] = self.x[matrices.integer].round()
        is_active = np.append(~matrices.is_free, False)
        active = [
            own._replace(places=np.where(is_active[own.places], own.places, -1))
            for own in matrices.constraints
        ]
        self._rows = list(self._pairs(active, dict(result._duals.names if result._duals else ())))

    def check(self) -> None:
        """That the values suit this model, whose data may not be those that were solved."""
        self._check_rows()
        self._check_objective()

    def _check_rows(self) -> None:
        own, x = self._matrices, self.x
        # What should be 0 is so only beside the other values.
        sizes = abs(x) + max(1.0, abs(x[own.lower != own.upper]).sum() / max(len(x), 1))
        for values, lower, upper, size, name in (
            (x, own.lower, own.upper, sizes, own.column_name),
            (own.matrix @ x, own.row_lower, own.row_upper, abs(own.matrix) @ sizes, own.row_name),
        ):
            for place in np.flatnonzero(
                np.maximum(lower - values, values - upper) > _MISFIT * size
            ):
                raise MisfitError(f"its policy breaks the limits of {name(int(place))!r}")

    def _check_objective(self) -> None:
        own, x, result = self._matrices, self.x, self._result
        squares = x @ (own.hessian @ x) / 2
        value, terms = own.cost @ x + squares + own.constant, abs(own.cost) @ abs(x) + abs(squares)
        weights = result._tree.probabilities
        mean = weights @ np.where(weights > 0, result.scenario_costs, 0.0)
        if min(abs(value - mean), abs(value - result.objective)) > _MISFIT * max(terms, 1.0):
            raise MisfitError(f"its policy has the objective {value:.8g} there, not {mean:.8g}")

    def assign(self, model: Any) -> bool:
        """Says whether there were prices."""
        own, duals, weight = self._matrices, self._duals(), model.objective.scaling
        primal = _by_label(self.x * own.column_scales + 0.0, own.column_labels, model.variables)
        solution = Solution(primal, objective=weight * self._result.objective)
        if duals is not None:
            scaled = weight * duals / own.row_scales
            solution.dual = _by_label(scaled, own.row_labels, model.constraints)
        model.solver = None
        model.reset_solution()
        condition = _CONDITIONS.get(self._result.status, "suboptimal")
        model.assign_result(Result(Status.from_termination_condition(condition), solution))
        return duals is not None

    def _duals(self) -> Floats | None:
        """The extensive form's, which hold the probabilities."""
        if self._result._duals is None:
            return None
        try:
            table = self._result._duals.table(self._result).values
        except (ModelError, SolveError) as error:
            text = f"the values are written without prices: {error}"
            warnings.warn(text, ModelWarning, stacklevel=depth_in_package())
            return None
        duals, weights = (
            np.full(len(self._matrices.row_lower), np.nan),
            self._result._tree.probabilities,
        )
        for rows, scenario, place in self._rows:
            if isinstance(scenario, int):
                duals[rows] = weights @ table[:, place]
            else:
                duals[rows] = weights[scenario] * table[scenario, place]
        return duals

    def _pairs(
        self, arrays: list[Array], shapes: Mapping[str, Shape]
    ) -> Iterator[tuple[Ints, Ints | int, Ints]]:
        """For each array: its columns or rows, their scenarios or else 0, and their places in a
        row of the result's table."""
        starts, start = {}, 0
        for name, shape in shapes.items():
            starts[name], start = start, start + int(np.prod(shape))
        for array in (own for own in arrays if (own.places >= 0).any()):
            if not isinstance(grid := shapes.get(array.name), Grid):
                raise MisfitError(f"it lacks {array.name!r}")
            is_whole = len(grid.axes) == len(array.axes)
            found = (
                (array.axes, array.places.reshape(1, -1))
                if is_whole
                else self._scenarios.table(array)
            )
            if found is None or (places := grid.places_of(found[0])) is None:
                raise MisfitError(f"{array.name!r} has other coordinates or scenarios")
            scenario, entry = np.nonzero(found[1] >= 0)
            if (places[entry] < 0).any():
                raise MisfitError(f"{array.name!r} has another mask")
            yield (
                found[1][scenario, entry],
                0 if is_whole else scenario,
                starts[array.name] + places[entry],
            )


def _by_label(values: Floats, labels: Ints, arrays: Any) -> Floats:
    whole = np.full(max((own.range[1] for _, own in arrays.items()), default=0), np.nan)
    whole[labels] = values
    return whole
