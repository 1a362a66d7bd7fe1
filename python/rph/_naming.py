"""The user's names for a scenario's rows and columns, whatever the front end."""

from collections import Counter
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from rph._compiled import CompiledProblem
from rph._program.coordinates import STRAYS
from rph._program.family import Structure, is_own
from rph._program.layout import Layout, element_names


class Naming:
    """Of a problem without a risk measure. What the user did not write has no name."""

    def __init__(self, problem: CompiledProblem, scenario: int, structure: Structure) -> None:
        self._problem, self._scenario, self._structure = problem, scenario, structure

    @cached_property
    def reference(self) -> Any:
        """The scenario's CVXPY model, or None."""
        return self._problem.front_end.reference(self._scenario)

    @cached_property
    def columns(self) -> dict[int, str]:
        """A listed one has the name that it is listed under."""
        names = {k: name for k, name in enumerate(self._structure.column_names) if is_own(name)}
        for variable in self.reference.variables if self.reference else ():
            places = self.reference.columns[variable.id].real.ravel().tolist()
            names |= zip(places, element_names([(variable.name(), variable.shape)]), strict=True)
        names.pop(-1, None)
        return names | {column: name for column, (name, _) in self._listed.items()}

    @cached_property
    def recurring(self) -> dict[int, int]:
        """The stage of each column whose name several stages list."""
        uses = Counter(name for name, _ in self._listed.values())
        return {column: stage for column, (name, stage) in self._listed.items() if uses[name] > 1}

    @cached_property
    def rows(self) -> dict[int, str]:
        """Those of Pyomo and SMPS, and the CVXPY constraints that have a name for their duals."""
        if names := self._structure.row_names:
            return {row: name for row, name in enumerate(names) if is_own(name)}
        if not (named := self._problem.front_end.dual_rows):
            return {}
        rows = named.rows[named.kinds[self._scenario]].tolist()
        own = dict(zip(rows, element_names(named.names), strict=True))
        for name, (grid, scenarios, elements) in self._problem.layout.scattered.items():
            if (is_here := np.isin(scenarios, [self._scenario, -1])).any():
                texts = compress(element_names([(name, grid)]), is_here)
                own |= zip((rows[k] for k in elements[is_here]), texts, strict=True)
        return {row: name for row, name in own.items() if row >= 0 and not name.startswith(STRAYS)}

    def constraint_of(self, row: int) -> tuple[int, tuple[int, ...]] | None:
        """For a row of a CVXPY constraint: that one's place in the model, and the row's element."""
        if (place := self._constraints.get(row)) is None:
            return None
        constraint = self.reference.subproblem.model.constraints[place]
        first, count, _ = self._structure.origins[place].tolist()
        if row >= self._structure.linear_rows or count != constraint.size:
            return place, ()
        return place, tuple(map(int, np.unravel_index(row - first, constraint.shape, order="F")))

    @cached_property
    def _constraints(self) -> dict[int, int]:
        origins = self._structure.origins.tolist() if self.reference else []
        return {r: k for k, (first, n, _) in enumerate(origins) for r in range(first, first + n)}

    @cached_property
    def _listed(self) -> dict[int, tuple[str, int]]:
        stages = enumerate(self._problem.layout.stages)
        listed = [(name, stage) for stage, own in stages for name in element_names(own)]
        return dict(zip(self._structure.listed.tolist(), listed, strict=True))


def describe_number(structure: Structure, layout: Layout, position: int) -> str:
    """A position of the flat vector in words, from the names that the arrays themselves have."""
    part, span = next(item for item in structure.spans.items() if position < item[1].stop)
    place, (rows, columns) = position - span.start, structure.matrix.coordinates()
    stages = enumerate(layout.stages)
    listed = [f"{name!r} of stage {t}" for t, own in stages for name in element_names(own)]
    names = {k: repr(name) for k, name in enumerate(structure.column_names) if is_own(name)}
    names |= zip(structure.listed.tolist(), listed, strict=True)
    if part == "constant":
        return "the objective's constant"
    if part in ("cost", "hessian", "lower", "upper"):
        column = structure.hessian.coordinates()[1][place] if part == "hessian" else place
        what = "the cost" if part in ("cost", "hessian") else f"the {part} bound"
        return f"{what} of {names.get(int(column), 'an unlisted variable')}"
    row = rows[place] if part == "matrix" else place
    first, count = structure.origins[:, :2].T
    if row < len(structure.row_names) and is_own(structure.row_names[row]):
        owner = f"the constraint {structure.row_names[row]!r}"
    elif (holds := (first <= row) & (row < first + count)).any():
        owner = f"constraint {holds.argmax()}"
    else:
        owner = "an expression"
    beside = [names[k] for k in columns[rows == row].tolist() if k in names][-2:]
    where = f" with {' and '.join(beside)}" if beside else ""
    return f"{'a coefficient' if part == 'matrix' else 'the constant term'} of {owner}{where}"
