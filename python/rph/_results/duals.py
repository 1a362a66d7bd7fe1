"""A result's duals. They are computed when first asked for, so that a run pays nothing for them."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rph._errors import ModelError, SolveError
from rph._options import did_you_mean
from rph._program.dual_rows import Names
from rph._program.indices import members
from rph._program.layout import Layout, Shape, element_names
from rph._types import Floats, Ints


class DualTable(NamedTuple):
    stages: Ints
    """For each element, the stage of its node. The one after the last is the scenario itself."""
    values: Floats
    """Scenarios by elements."""


class Duals:
    """It has the `table`, or a way to `find` that from the result, or the `reason` for neither."""

    def __init__(
        self,
        names: Names,
        table: DualTable | None = None,
        find: Callable[[Any], DualTable] | None = None,
        reason: str = "",
    ) -> None:
        self.names, self.known, self._find, self.reason = names, table, find, reason
        self._lock = threading.Lock()

    def table(self, result: Any) -> DualTable:
        with self._lock:
            if self.known is None:
                if self._find is None:
                    raise ModelError(self.reason)
                self.known = self._find(result)
                self._find = None
            return self.known

    def settled(self, result: Any) -> Duals:
        """Without the problem, to be stored. A failure costs only the duals."""
        try:
            return Duals(self.names, self.table(result))
        except (ModelError, SolveError, MemoryError) as error:
            return Duals(self.names, reason=str(error) or "the memory ran out for the duals")

    def as_far_as_known(self) -> Duals:
        reason = self.reason or "the file was written without the duals; solve again with start="
        return Duals(self.names, self.known, reason=reason)

    def places(self, name: object, layout: Layout) -> Ints:
        """Among the elements, in the constraint's shape. A Pyomo component has its rows'."""
        if isinstance(name, str) and name in self._places:
            span, shape = self._places[name]
            return np.arange(span.start, span.stop).reshape(shape)
        # The rows are in the order of their sets, except in files from before that was kept.
        names = element_names(self.names)
        if not (found := members(names, name, None if layout.pyomo_order is None else names)).size:
            hint = did_you_mean(str(name), [*self._places, *layout.scattered])
            raise ModelError(f"no constraint is named {name!r}{hint}")
        return found

    def shape(self, name: str) -> Shape | None:
        return self._places[name][1] if name in self._places else None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.names, self.known, None, self.reason)

    @cached_property
    def _places(self) -> dict[str, tuple[slice, Shape]]:
        places, start = {}, 0
        for name, shape in self.names:
            places[name] = slice(start, start := start + math.prod(shape)), shape
        return places


def required(duals: Duals | None) -> Duals:
    if duals is None:
        raise ModelError(
            "the result has no duals; name the constraints, as in rph.Subproblem(model, stages, "
            'duals={"balance": balance}), and solve again'
        )
    return duals
