"""Checks on what users give to the trees' constructors."""

from collections.abc import Mapping, Sized
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rph._errors import ModelError
from rph._tree.labels import Axis, Order, WrittenAxis, is_pandas, labels_of, unlabelled
from rph._types import Floats

MAX_SCENARIOS = 10_000_000
TOO_LONG = "write a long horizon as an rph.StagewiseProblem, which lists no tree"


def is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_count(name: str, value: Any, least: int = 1) -> int:
    if not is_whole(value) or value < least:
        raise ModelError(f"{name} is {value!r}; it must be a whole number >= {least}")
    return int(value)


def as_list(value: Any, name: str, example: str) -> list[Any]:
    if isinstance(value, Mapping):
        value = Axis().ordered(value, name)
    try:
        return list(value)
    except TypeError:
        raise ModelError(f"{name} is {value!r}; expected {example}") from None


def as_branching(branching: Any) -> list[int]:
    counts = as_list(
        unlabelled(branching, "branching", WrittenAxis()), "branching", "a list such as [2, 3]"
    )
    return [check_count(f"branching[{stage}]", count) for stage, count in enumerate(counts)]


def as_generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else check_count("seed", seed, 0))


def shape_of(value: Any) -> tuple[int, ...] | None:
    """None for nested lists of uneven lengths."""
    try:
        return tuple(np.shape(value))
    except (TypeError, ValueError):
        return None


def length_of(table: Any) -> int:
    """0 for what has no rows. A sparse array has a shape, but no `len`."""
    if shape := getattr(table, "shape", None):
        return int(shape[0])
    return len(table) if isinstance(table, Sized) and np.iterable(table) else 0


def uneven_entry(value: Any, place: str = "") -> str:
    """The end of a sentence that says where nested lists first differ in shape."""
    entries = list(value) if np.iterable(value) else []
    for index, entry in enumerate(entries):
        if (shape := shape_of(entry)) is None:
            return uneven_entry(entry, f"{place}[{index}]")
        if shape != (first := shape_of(entries[0])):
            return f", but entry {place}[{index}] has shape {shape} and {place}[0] has {first}"
    return ""


def as_array(value: Any) -> NDArray[Any]:
    """A copy, in which numbers that NumPy has no type for, such as fractions, are floats."""
    array = np.array(value)
    if array.dtype == object and all(isinstance(own, Real | Decimal) for own in array.flat):
        return np.array([*map(as_float, array.flat)]).reshape(array.shape)
    return array


def as_float(number: Any) -> float:
    """One beyond the range of floats is infinite."""
    try:
        return float(number)
    except OverflowError:
        return np.inf if number > 0 else -np.inf


def as_numbers(value: Any, name: str, least: int) -> NDArray[Any]:
    """A non-empty array of finite numbers with at least `least` axes."""
    try:
        array = as_array(value)
    except (TypeError, ValueError):
        where = uneven_entry(value)
        raise ModelError(f"the entries of {name} must all have one shape{where}") from None
    if array.ndim < least or array.size == 0 or array.dtype.kind not in "biuf":
        axes = ("a number or an array", "a non-empty list", "a non-empty table")[least]
        raise ModelError(
            f"{name} must be {axes} of numbers; got shape {array.shape} and type {array.dtype}"
        )
    if not np.isfinite(array).all() or np.ma.is_masked(value):
        place = np.argwhere(~np.isfinite(array) | np.ma.getmask(value))[0].tolist()
        raise ModelError(
            f"{name}{place or ''} is missing, NaN or infinite; fill it in or leave it out"
        )
    return array


def as_weights(value: Any, count: int, name: str) -> Floats:
    """Probabilities; None means equal ones."""
    if value is None:
        return np.full(count, 1 / count)
    weights = as_numbers(value, name, least=1).astype(float)
    if weights.shape != (count,):
        raise ModelError(f"{name} has shape {weights.shape}; give a list of {count} probabilities")
    if (weights < 0).any():
        raise ModelError(f"{name} holds {weights.min():g}; a probability cannot be negative")
    if abs(weights.sum() - 1) > 1e-6:
        raise ModelError(f"{name} sums to {weights.sum():.9g}, not 1; divide it by its sum")
    return np.asarray(weights / weights.sum())


def as_paths(paths: Any, others: Axis) -> Floats:
    """Paths by stages by anything, from an array or a pandas frame."""
    if is_pandas(paths, "DataFrame"):
        paths = _from_frame(paths, others)
    return as_numbers(as_defined(paths, "paths", others), "paths", least=2).astype(float)


def axis_of(value: Any) -> Axis:
    """For data that give an axis its order and its labels. A dict has no order to give."""
    return Axis([labels_of(value)] if is_pandas(value) else [])


def as_defined(value: Any, name: str, others: Axis) -> Any:
    """Such data without their labels. `others` serves all axes but the first."""
    if is_pandas(value):
        value = value.reset_index(drop=True)
    return unlabelled(value, name, Axis(), others)


def with_values(axis: Axis, table: NDArray[Any]) -> Axis:
    """Outcomes that are single numbers can be labels themselves, as after `value_counts`."""
    own: list[Order] = [tuple(table.tolist())] if table.ndim == 1 else []
    return Axis([*axis.orders, *own])


def _from_frame(frame: Any, axis: Axis) -> Floats:
    """A row is a path. Columns are stages, or pairs of a stage and a quantity."""
    for column, kind in frame.dtypes.items():
        if kind.kind not in "biuf":
            raise ModelError(
                f"column {column!r} holds {kind}, not numbers; drop it, or make it the index"
            )
    table: Floats = frame.to_numpy(dtype=float, na_value=np.nan)
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise ModelError(
            f"row {frame.index[row]} has a missing or infinite value in column "
            f"{frame.columns[column]}; fill it in, or drop the row with dropna()"
        )
    if frame.columns.nlevels == 1 or not table.size:
        return table[:, axis.places(tuple(frame.columns.tolist()), "paths")]
    stage, stages = frame.columns.get_level_values(0).factorize(use_na_sentinel=False)
    quantity, quantities = frame.columns.droplevel(0).factorize(use_na_sentinel=False)
    if not frame.columns.is_unique or len(stages) * len(quantities) != table.shape[1]:
        raise ModelError(
            "with several levels of columns, the first is the stage, and each stage needs one "
            "column for each quantity"
        )
    paths = np.empty((len(table), len(stages), len(quantities)))
    paths[:, stage, quantity] = table
    stage, quantity = (axis.places(tuple(own.tolist()), "paths") for own in (stages, quantities))
    return paths[:, stage][:, :, quantity]
