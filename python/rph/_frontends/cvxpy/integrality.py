"""The entries that `integer=` and `boolean=` name.

CVXPY documents a list with a tuple for each entry, but its `solve` reads one sequence for each
axis, as `np.nonzero` gives them. Either is taken where the other cannot be meant.
"""

from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np

from rph._errors import ModelError
from rph._types import Bools


def marked(leaf: Any, attribute: Literal["integer", "boolean"]) -> Bools:
    """Of a variable or a parameter, in its shape; a scalar counts as a vector."""
    given, shape = leaf.attributes[attribute], leaf.shape or (1,)
    if isinstance(given, bool | np.bool_) or not given:
        return np.full(shape, bool(given))
    by_axis, by_entry = _by_axis(given, shape), _by_entry(given, shape)
    subject = f"{leaf.name()}, of shape {leaf.shape}, has {attribute}={str(given)[:80]}"
    remedy = "give a tuple with a list of indices for each axis, as np.nonzero(mask) does"
    if by_axis is None:
        if by_entry is None:
            raise ModelError(f"{subject}, which does not name entries of it; {remedy}")
        return by_entry
    is_as_documented = isinstance(given, list) and all(isinstance(own, tuple) for own in given)
    if is_as_documented and by_entry is not None and (by_entry != by_axis).any():
        raise ModelError(
            f"{subject}, which is ambiguous: CVXPY's manual reads each tuple as an entry, and its "
            f"solver reads each as the indices on one axis; {remedy}"
        )
    return by_axis


def _by_axis(given: Any, shape: tuple[int, ...]) -> Bools | None:
    if not isinstance(given, Sequence) or len(given) != len(shape):
        return None
    # A list of numbers might as well be rows, or places in the flattened array.
    if not isinstance(given, tuple) and all(isinstance(own, Integral) for own in given):
        return None
    return _mask(given, shape)


def _by_entry(given: Any, shape: tuple[int, ...]) -> Bools | None:
    if not isinstance(given, Collection):
        return None
    entries = [own if isinstance(own, Sequence | np.ndarray) else (own,) for own in given]
    if any(len(entry) != len(shape) for entry in entries):
        return None
    return _mask(list(zip(*entries, strict=True)), shape)


def _mask(axes: Sequence[Any], shape: tuple[int, ...]) -> Bools | None:
    """None unless these are whole numbers or slices within the shape."""
    mask = np.zeros(shape, dtype=bool)
    try:
        index = [own if isinstance(own, slice) else np.asarray(own) for own in axes]
        arrays = [own for own in index if not isinstance(own, slice)]
        if any(own.size and own.dtype.kind not in "iu" for own in arrays):
            return None
        mask[tuple(own if isinstance(own, slice) else own.astype(int) for own in index)] = True
    except (IndexError, TypeError, ValueError):
        return None
    return mask
