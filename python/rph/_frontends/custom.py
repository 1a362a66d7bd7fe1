"""Scenarios that a user's own functions solve, with no model behind them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from rph._errors import ModelError
from rph._frontends.base import Source
from rph._program.family import Family
from rph._program.layout import Layout, Shape
from rph._program.model_class import ModelClass
from rph._tree.tree import Scenario, ScenarioTree
from rph._types import Floats, Ints, StopCheck

Stages: TypeAlias = Sequence[int | Mapping[str, int | Sequence[int]]]
Point: TypeAlias = tuple[ArrayLike, float] | None
Prox: TypeAlias = Callable[[Scenario, Floats, Floats], Point]
ProxFixed: TypeAlias = Callable[[Scenario, Floats, Floats, Floats], Point]
Bound: TypeAlias = Callable[[Scenario, Floats], float]

_NO_MODEL = (
    "a problem from Problem.from_oracle has no model to assemble or inspect; solve it with "
    "AsyncSolver, ParallelSolver, RandomizedSolver or PHSolver"
)


@dataclass(eq=False)
class CustomSource(Source):
    tree: ScenarioTree
    layout: Layout
    prox: Prox
    prox_fixed: ProxFixed | None
    bound: Bound | None
    in_threads: bool

    def __post_init__(self) -> None:
        for name in ("prox", "prox_fixed", "bound"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "prox"):
                raise ModelError(f"{name} must be a function, not {type(function).__name__}")

    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass:
        return ModelClass("own", _NO_MODEL)

    def families(self, scenarios: Ints) -> list[Family]:
        raise ModelError(_NO_MODEL)

    def portion(self, scenarios: Ints) -> CustomSource:
        return self


def layout_of(stages: Any, count: int) -> Layout:
    """A stage that is only a number has one vector, called x."""
    if isinstance(stages, str | Mapping) or not hasattr(stages, "__len__") or len(stages) != count:
        raise ModelError(
            f"stages is {stages!r}; give for each of the tree's {count} stages its number of "
            "variables, or a dict from name to shape"
        )
    named = [stage if isinstance(stage, Mapping) else {"x": stage} for stage in stages]
    layout = tuple(
        tuple((name, _shape(index, name, shape)) for name, shape in stage.items())
        for index, stage in enumerate(named)
    )
    if not any(math.prod(shape) for stage in layout for _, shape in stage):
        raise ModelError("no stage has a variable; give at least one")
    return Layout(layout)


def _shape(stage: int, name: object, shape: Any) -> Shape:
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    if not isinstance(name, str) or not all(isinstance(n, Integral) and int(n) >= 0 for n in sizes):
        raise ModelError(
            f"stage {stage} gives {name!r} the shape {shape!r}; names must be strings, and shapes "
            "whole numbers or tuples of them, () for a scalar"
        )
    return tuple(map(int, sizes))
