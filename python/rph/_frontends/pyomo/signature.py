"""A few numbers that tell one scenario's Pyomo model from another's.

Unlike a hash, they bear the rounding errors of another machine, or of another order of summation.
Each row, column and set is summed to an angle, with weights that depend on the variables' names.
The signature is the sum of those directions, and their sum with weights by the constraints' names.
So the first half does not depend on how a `ConstraintList` was numbered.
"""

import zlib
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from rph._frontends.pyomo.across import hidden_names
from rph._frontends.pyomo.scenario import Compiler
from rph._program.fingerprint import mix
from rph._program.flat import INFINITE
from rph._types import Bools, Floats

_ROUNDING = 1e-14
"""By this share of the terms of their angles, equal models' signatures may differ."""


def signature_of(compiled: Compiler) -> tuple[Floats, float]:
    """Also the error that it may have. It leaves out what no fresh model need have, or what decides
    nothing: relations in `across`, and variables that are not used."""
    form, weights = compiled.form, _weights(tuple(compiled.column_names))
    height = len(form.sources)
    squares = [(row, *pair, v) for row, own in form.hessians.items() for pair, v in own.items()]
    row, left, right = np.array([own[:3] for own in squares], dtype=np.int64).reshape(-1, 3).T
    is_counted = np.ones(height, dtype=bool)
    is_counted[[k for k, own in form.excesses.items() if not own.constraint_name]] = False
    rows = np.r_[form.rows, row, :height, :height]
    factors = np.r_[weights[form.columns], weights[left] * weights[right] * 3]
    factors = np.r_[factors, np.repeat([0.61, 0.83], height)]
    terms = factors * _damped(np.r_[form.values, [v for *_, v in squares], form.lower, form.upper])
    angles = np.bincount(rows, terms, height)
    angles[-1] += 2 + compiled.sign
    domains = _damped(compiled.domains).reshape(-1, 3) @ [0.37, 0.53, 0.71] + 1
    of_columns = (weights * domains)[compiled.used_by(is_counted)]
    of_sets = [
        weights[own.columns] @ np.sqrt(own.level + np.arange(len(own.columns)))
        for own in compiled.sets
    ]
    names = [
        *compiled.row_names,
        *(hidden_names(*own[:2])[1] for own in form.excesses.values()),
        "",
    ]
    directions = np.exp(1j * angles) * is_counted
    whole = directions.sum() + np.exp(1j * np.r_[of_columns, of_sets]).sum()
    by_name = directions @ _weights(tuple(names))
    size = abs(terms).sum() + abs(of_columns).sum() + sum(of_sets) + height
    return np.array([whole, by_name]).view(float), _ROUNDING * float(size)


def are_alike(signatures: Floats, own: Floats, error: float) -> tuple[Bools, Bools]:
    """For each of the signatures, whether it has the same program, and under the same names."""
    is_near = abs(signatures - own) <= error
    return np.asarray(is_near[:, :2].all(axis=1)), np.asarray(is_near.all(axis=1))


def _damped(numbers: Floats | Iterable[tuple[float, ...]]) -> Floats:
    """Such that a number's relative change counts alike at any size."""
    return np.asarray(np.arcsinh(1e4 * np.clip(np.array(numbers, float), -INFINITE, INFINITE)))


@lru_cache(maxsize=2)
def _weights(names: tuple[str, ...]) -> Floats:
    """From 1 to 2. The scenarios mostly have the same names."""
    words = mix(np.array([zlib.crc32(name.encode()) for name in names], dtype=np.uint64))
    return 1 + words / 2.0**64
