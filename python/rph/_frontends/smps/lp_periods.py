"""The periods of an LP-format core's columns, under a time file in the implicit form.

That form needs the columns in order, and LP format has no list of them. The objective serves as
the list, unless the files contradict its order. Where else a column is mentioned says nothing.
"""

import numpy as np

from rph._frontends.smps.core import Core
from rph._frontends.smps.text import Line, shown
from rph._types import Ints

_REMEDY = (
    "LP format has no list of columns, so use the EXPLICIT form, or list every column in the "
    "objective by period, with a cost of 0 where it has none"
)


def column_periods(lines: list[Line], core: Core, of_row: Ints) -> Ints:
    """`lines` has each period's first column. Refuses a column whose period is not determined."""
    names, listed, last = list(core.columns), core.columns_in_objective, len(lines) - 1
    # A row uses only columns of its own period and of earlier ones.
    earliest, latest = np.zeros(len(names), dtype=np.int64), np.full(len(names), last)
    for row, column in core.matrix:
        if row != core.objective:
            latest[column] = min(latest[column], of_row[row])
    starts = {core.columns[line.fields[0]]: stage for stage, line in enumerate(lines)}
    for column, stage in starts.items():
        if stage > latest[column]:
            raise lines[stage].error(
                f"column {shown(names[column])} starts this period, but a row of an earlier one "
                "uses it; sort the rows by period, or use the EXPLICIT form"
            )
        earliest[column] = latest[column] = stage

    low, high = earliest.copy(), latest.copy()
    for column, stage in starts.items():
        if column < listed:
            low[column:listed] = low[column:listed].clip(min=stage)
            high[:column] = high[:column].clip(max=stage - 1)
    if (low <= high).all():
        earliest, latest = low, high
    if (is_open := earliest < latest).any():
        # A column that is out of place is the cause of the doubt about the others.
        blamed = is_open & (low > high) if (is_open & (low > high)).any() else is_open
        column = int(blamed.argmax())
        cause = "omits it" if column >= listed else "has no order that tells"
        raise lines[latest[column]].error(
            f"it is not clear whether column {shown(names[column])} is in this period or an "
            f"earlier one, as the objective {cause}; {_REMEDY}"
        )
    return latest
