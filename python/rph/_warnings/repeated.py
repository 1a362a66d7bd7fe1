"""A vector over time that is listed whole in several stages, so that the first decides it all."""

from collections import defaultdict

import numpy as np

from rph._types import Ints
from rph._warnings.timing import Timing, latest


def repeated_listings(timing: Timing) -> list[str]:
    listings: dict[bytes, list[tuple[int, str, Ints]]] = defaultdict(list)
    for stage, listed in enumerate(timing.variables.listed):
        for name, columns in listed.items():
            listings[np.unique(columns).tobytes()].append((stage, name, columns))
    warnings = []
    for same in listings.values():
        (first, name, columns), final = same[0], same[-1][0]
        if final == first or columns.size == 1:
            continue
        axis = _axis_over_time(timing, columns)
        if axis is None and not _serves_later_stages(timing, columns):
            axis = next((i for i, n in enumerate(columns.shape) if n == timing.last + 1), None)
        if axis is not None:
            warnings.append(
                f"{name!r} is listed whole in stage {first} and again in stage {final}, so stage "
                f"{first} decides all of it, though its entries seem to belong to different "
                f"stages; list in each stage only its own part, such as {name}[{':, ' * axis}t], "
                f"or list it in stage {first} alone if that is meant"
            )
    return warnings


def _axis_over_time(timing: Timing, columns: Ints) -> int | None:
    """One along which the entries meet ever later stages."""
    width = timing.structure.columns
    final = latest(timing.column, timing.row_stage[timing.row], width)
    for stages in (np.maximum(final, timing.column_data), timing.first_data):
        for axis, length in enumerate(columns.shape):
            table = np.moveaxis(np.where(columns >= 0, stages[columns], 0), axis, 0)
            steps = np.diff(table.reshape(length, -1).max(axis=1))
            # Two stages leave few patterns, which other vectors can show by chance.
            if steps.any() and (steps >= 0).all() and (timing.last > 1 or length % 2 == 0):
                return axis
    return None


def _serves_later_stages(timing: Timing, columns: Ints) -> bool:
    """Whether all entries meet the same stages, as the capacities of several plants do."""
    first, final = (stages[columns[columns >= 0]] for stages in timing.stage_range)
    return bool(final.all()) and len(set(zip(first, final, strict=True))) <= 1
