"""The independent parts of a problem's randomness."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rph._frontends.smps.entries import Entry
from rph._frontends.smps.text import Line
from rph._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Discrete:
    """An INDEP entry, a block, or all of the SCENARIOS section."""

    entries: list[Entry]
    values: Floats
    """Outcomes by entries."""
    probabilities: Floats
    labels: dict[int, Ints]
    """For each stage that reveals more, in order: equal labels for outcomes still alike."""
    periods: Ints
    """The period that the files give each entry. The labels may tell its values apart earlier."""
    inherit_line: int | None = None
    """The line of the first outcome whose values depend on the rule for omitted entries."""
    names: tuple[str, ...] = ()
    """The outcomes', in a SCENARIOS section."""


class Law(NamedTuple):
    """A continuous distribution with the two parameters of an INDEP line."""

    parameters: str
    accepts: Callable[[float, float], bool]
    draw: Callable[[np.random.Generator, float, float, int], Floats]


_LOGNORMAL = Law(
    "the logarithm's mean and its variance >= 0",
    lambda _, variance: variance >= 0,
    lambda rng, mean, variance, size: rng.lognormal(mean, variance**0.5, size),
)
LAWS = {
    "NORMAL": Law(
        "a mean and a variance >= 0",
        lambda _, variance: variance >= 0,
        lambda rng, mean, variance, size: rng.normal(mean, variance**0.5, size),
    ),
    "UNIFORM": Law(
        "a lower end and an upper end that is no smaller",
        lambda low, high: low <= high,
        lambda rng, low, high, size: low + (high - low) * rng.random(size),
    ),
    "GAMMA": Law(
        "a positive scale and shape",
        lambda scale, shape: min(scale, shape) > 0,
        lambda rng, scale, shape, size: rng.gamma(shape, scale, size),
    ),
    "BETA": Law(
        "two positive shapes",
        lambda a, b: min(a, b) > 0,
        lambda rng, a, b, size: rng.beta(a, b, size),
    ),
    "LOGNORM": _LOGNORMAL,
    "LOGNORMAL": _LOGNORMAL,
}


@dataclass(frozen=True, eq=False)
class Continuous:
    """An INDEP entry whose value is `offset + factor * draw`."""

    entries: list[Entry]
    stage: int
    law: str
    parameters: tuple[float, float]
    offset: float
    factor: float
    line: Line


Factor = Discrete | Continuous
