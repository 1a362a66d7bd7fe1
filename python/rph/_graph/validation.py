"""The scenarios that a file gives for judging a policy out of sample."""

from typing import NamedTuple

from rph._graph.program import GraphProgram
from rph._types import Floats, Ints


class Validation(NamedTuple):
    nodes: Ints
    """Scenarios by steps: each node's place, or `ENDED`."""
    rows: Ints
    """Likewise: each step's row in its node's table."""
    tables: dict[int, Floats]
    """By node: values of its parameters if it has slopes, and otherwise of its random numbers."""
    probabilities: Floats

    def numbers(self, program: GraphProgram) -> dict[int, Floats]:
        """By node, the random numbers of its family."""
        return {
            place: slopes.at(table) if (slopes := program.stages[place].slopes) else table
            for place, table in self.tables.items()
        }
