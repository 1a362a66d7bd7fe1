"""Which axes of the listed variables count units, such as dams, and not steps of time."""

import numpy as np

from rph._program.family import Structure
from rph._program.layout import Layout


def unit_axes(layout: Layout, structure: Structure) -> tuple[int, ...]:
    """The lengths of such axes. Every unit passes its state on to the next stage, but of the hours
    of a stage only the last ones do."""
    if not any(shape for stage in layout.stages[:-1] for _, shape in stage):
        return ()
    stages = np.full(structure.columns, -1)
    stages[structure.listed] = layout.scalar_stages
    rows, columns = structure.matrix.coordinates()
    latest, is_passed_on = np.full(structure.rows, -1), np.zeros(structure.columns)
    np.maximum.at(latest, rows, stages[columns])
    is_passed_on[columns[latest[rows] > stages[columns]]] = 1.0
    units, steps = set[int](), set[int]()
    for stage, later in enumerate(layout.stages[1:]):
        for name, links in layout.split(is_passed_on[structure.listed], stage).items():
            if name not in dict(later) and name.rstrip("0123456789") == name:
                continue
            for axis, length in enumerate(links.shape if links.any() else ()):
                (units if links.take(0, axis).any() else steps).add(length)
    return tuple(sorted(units - steps))
