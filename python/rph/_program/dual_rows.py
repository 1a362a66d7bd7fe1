"""The constraints whose duals a result gives, and the rows that they were compiled to."""

from typing import NamedTuple

from rph._program.layout import Shape
from rph._types import Floats, Ints

Names = tuple[tuple[str, Shape], ...]


class DualRows(NamedTuple):
    """An *element* is one scalar of a named constraint. They count name after name, in C order."""

    names: Names
    kinds: Ints
    """Each scenario's row in the two tables."""
    rows: Ints
    """Kinds by elements: the linear row of the scenario's program, or -1 if there is none."""
    signs: Floats
    """Kinds by elements: the user's dual over the slope of the cost in the row's bounds."""
    stages: Ints
    """For each element, the stage that the model declares for it, or else 0."""
