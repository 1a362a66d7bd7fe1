"""Following one variable or dual through time."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from rph._errors import ModelError
from rph._options import did_you_mean
from rph._program.indices import members
from rph._program.layout import Layout, Shape, element_names
from rph._types import Ints

Named = Iterable[tuple[str, Shape]]


class Element(NamedTuple):
    column: int
    name: str
    shape: Shape
    offset: int
    """Its place in its array, in C order."""


def matching(named: Named, variable: object) -> list[Element]:
    """The elements that a name, an element's name, a pattern or a Pyomo component stands for."""
    if not isinstance(variable, str):
        raise ModelError(f"variable is {variable!r}; give a name such as 'level' or 'level[0]'")
    named = list(named)
    arrays = [(name, shape, k) for name, shape in named for k, _ in enumerate(np.ndindex(shape))]
    elements = [Element(column, *array) for column, array in enumerate(arrays)]
    pairs = list(zip(element_names(named), elements, strict=True))
    wanted = re.sub(r",\s+", ",", variable)
    # Brackets are indices here, not sets of characters.
    pattern = wanted.replace("[", "[[]")
    return (
        [own for text, own in pairs if text == wanted or own.name == variable]
        or [own for text, own in pairs if any(fnmatchcase(n, pattern) for n in (text, own.name))]
        or [elements[k] for k in np.sort(members(element_names(named), variable, ()), axis=None)]
    )


def listed(layout: Layout) -> list[tuple[str, Shape]]:
    return [pair for stage in layout.stages for pair in stage]


def check_variable(layout: Layout, duals: Named, variable: object) -> None:
    if not matching(listed(layout), variable) and not matching(duals, variable):
        hint = did_you_mean(str(variable), dict([*listed(layout), *duals]))
        raise ModelError(f"no stage lists a variable {variable!r}, and no dual has that name{hint}")


def along_time(
    elements: list[Element], stages: Ints, unit_axes: tuple[int, ...]
) -> dict[float, list[int]]:
    """The elements' columns by time, in stages. `stages` has each column's.

    Time runs along the axis on which an array spans stages. If it has none, or one entry for each
    stage, time runs on along the first other axis that does not count units. A stage's steps divide
    it evenly.
    """
    by_name, steps = defaultdict(list), defaultdict[int, dict[int, list[int]]](dict)
    for element in elements:
        by_name[element.name, element.shape, element.column - element.offset].append(element)
    for (_, shape, start), own in by_name.items():
        axis = _time_axis(stages[start : start + int(np.prod(shape))].reshape(shape), unit_axes)
        for element in own:
            step = 0 if axis is None else int(np.unravel_index(element.offset, shape)[axis])
            steps[int(stages[element.column])].setdefault(step, []).append(element.column)
    return {
        stage + place / len(own): own[step]
        for stage, own in sorted(steps.items())
        for place, step in enumerate(sorted(own))
    }


def _time_axis(stages: Ints, unit_axes: tuple[int, ...]) -> int | None:
    """The axis that tells the steps within a stage apart."""
    others = list(range(stages.ndim))
    for axis in range(stages.ndim):
        changes = np.moveaxis(np.diff(stages, axis=axis), axis, 0) != 0
        if changes.any():
            if not changes.any(axis=tuple(range(1, stages.ndim))).all():
                return axis
            others.remove(axis)
            break
    return next((axis for axis in others if stages.shape[axis] not in unit_axes), None)


def default_variable(layout: Layout) -> str | None:
    """The first of the names that the most stages share, apart from a number at their end."""
    stages = [[name for name, shape in stage if 0 not in shape] for stage in layout.stages]
    counts = Counter(name for names in stages for name in names)
    for names in stages:
        stems = Counter(name.rstrip("0123456789") for name in names if name[-1:].isdigit())
        counts.update(f"{stem}*" for stem, uses in stems.items() if stem and uses == 1)
        # As in Pyomo's level[2] and period[2].level.
        patterns = Counter(re.sub(r"\d+", "*", name) for name in names if name[-1:] > "9")
        counts.update(own for own, uses in patterns.items() if "*" in own and uses == 1)
    if not counts:
        return None
    name, uses = counts.most_common(1)[0]
    # A variable of the first stage alone has nothing to fan out.
    return name if uses > 1 else next(names[0] for names in reversed(stages) if names)
