"""Following one variable through the stages."""

from __future__ import annotations

import re
from collections import Counter
from fnmatch import fnmatchcase

import numpy as np

from rph._errors import ModelError
from rph._options import did_you_mean
from rph._program.layout import Layout
from rph._results.table import scalar_names
from rph._types import Ints


def columns_of(layout: Layout, variable: str) -> dict[int, Ints]:
    """By stage, the columns of `Result.x` that a name or a pattern stands for."""
    if not isinstance(variable, str):
        raise ModelError(f"variable is {variable!r}; give a name such as 'level' or 'level[0]'")
    scalars, wholes = [], []
    for stage, listed in enumerate(layout.stages):
        scalars += scalar_names(layout, stage)
        wholes += [name for name, shape in listed for _ in np.ndindex(shape)]
    element = re.sub(r",\s+", ",", variable)
    # Brackets are indices here, not sets of characters.
    pattern = element.replace("[", "[[]")
    pairs = list(zip(scalars, wholes, strict=True))
    found = [i for i, (scalar, whole) in enumerate(pairs) if scalar == element or whole == variable]
    found = found or [
        i for i, pair in enumerate(pairs) if any(fnmatchcase(n, pattern) for n in pair)
    ]
    if not found:
        hint = did_you_mean(variable, dict.fromkeys(wholes))
        raise ModelError(f"no stage lists a variable {variable!r}{hint}")
    columns = np.array(found)
    stages = np.searchsorted(np.cumsum(layout.widths), columns, side="right")
    return {int(stage): columns[stages == stage] for stage in np.unique(stages)}


def default_variable(layout: Layout) -> str | None:
    """The first of the names that the most stages share, apart from a number at their end."""
    stages = [[name for name, shape in stage if 0 not in shape] for stage in layout.stages]
    counts = Counter(name for names in stages for name in names)
    for names in stages:
        stems = Counter(name.rstrip("0123456789") for name in names if name[-1:].isdigit())
        counts.update(f"{stem}*" for stem, uses in stems.items() if stem and uses == 1)
    if not counts:
        return None
    name, uses = counts.most_common(1)[0]
    # A variable of the first stage alone has nothing to fan out.
    return name if uses > 1 else next(names[0] for names in reversed(stages) if names)
