"""The answer to a stage-wise problem."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rph._errors import ModelError, in_node
from rph._graph.program import GraphProgram, StageProgram, joined, split
from rph._options import check_choice
from rph._policy import storage
from rph._policy.cuts import Cuts
from rph._policy.data import PolicyData
from rph._program.layout import element_names
from rph._results.policy import checked_index
from rph._results.summary import aligned
from rph._results.table import to_frame
from rph._tree.inputs import is_whole
from rph._tree.labels import Axis, WrittenAxis
from rph._types import Floats

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Policy(PolicyData):
    """A rule for every node and state, its value, and a bound on how much better any can be.

    | status      | promise                                                                        |
    | ----------- | ------------------------------------------------------------------------------ |
    | `optimal`   | the policy is no worse than `objective`, and the bound is within `tol` of that |
    | `converged` | a simulation puts the gap within `tol`, or the bound has settled               |
    | `stalled`   | no cut helps, and yet a gap remains, as it often does with integers            |
    | `time_limit`, `pass_limit`, `interrupted` | the policy and the bound so far                  |
    | `infeasible`, `unbounded` | `message` names the node                                         |

    Attributes:
        status (str): How the run ended; `message` says what was and was not shown.
        bound (float): No policy is better: a lower bound when minimising.
        objective (float): The policy's value: exact, a proved bound, or from fresh paths. It is
            infinite if it is not known, or if the policy can get stuck.
        error (float): Half the width of its 95% interval; 0 if it is exact or proved.
        gap (float): From the bound to the interval's far end, over the larger in size.
        passes (int): With `solves`, `seconds`, `history`, `stats` and `method`, as in a `Result`.
    """

    def decide(
        self,
        node: Hashable,
        state: Mapping[str, ArrayLike],
        outcome: Mapping[str, ArrayLike] | int | None = None,
    ) -> dict[str, Floats]:
        """The outgoing states and the named decisions, given the incoming states.

        `node` is a stage, a `(stage, markov_state)` or a name. `outcome` has any values for the
        parameters, by name, or is a row's number in their tables. A node with one needs none.
        """
        program = (cuts := self._required()).program
        stage = program.stages[place := program.graph._place(node)]
        axis = WrittenAxis(program.labels)
        with in_node(program.graph._nodes[place].name):
            start, numbers = (
                _state(program, state),
                _numbers(stage, outcome, axis),
            )
            path = np.full((1, 1), place)
            (length,), row = cuts.follow(start, path, 0 * path, {place: numbers}, 1)
            if not length:
                raise ModelError(
                    "from this state and under this outcome no decision meets the constraints and "
                    "keeps the later stages feasible"
                )
        return split(row[1:] + 0.0, (*program.states, *stage.decisions))

    def value(
        self, node: Hashable, state: Mapping[str, ArrayLike]
    ) -> tuple[float, dict[str, Floats]]:
        """The cost to go after a node that leaves this state, and its slopes by name.

        It is the cuts' bound, discounted to that node, and infinite from a state that is known to
        be infeasible. When minimising, a water value is minus a slope.
        """
        program = (cuts := self._required()).program
        future = program.graph._future_of[program.graph._place(node)]
        point = _state(program, state) / program.state_units
        is_feasibility, constants, slopes, _ = cuts.parts(future)
        heights, unit = constants + slopes @ point, program.sign * program.cost_unit
        sizes = 1 + abs(constants) + abs(slopes) @ abs(point)
        value, slope = 0.0, np.zeros(len(point))
        if (is_feasibility & (heights > 1e-7 * sizes)).any():
            value = unit * math.inf
        elif not is_feasibility.all():
            best = np.where(is_feasibility, -np.inf, heights).argmax()
            value, slope = unit * heights[best], unit * slopes[best] / program.state_units
        return float(value) + 0.0, split(slope + 0.0, program.states)

    def to_frame(self, what: Literal["cuts"] = "cuts") -> pd.DataFrame:
        """The cuts as a pandas frame: `node`, `stage`, `kind`, `intercept`, and a column of slopes
        for each scalar of the state, such as `level[0]`.

        The cost to go after the node is at least `intercept + slopes @ state` (when maximising, the
        value is at most that). For the kind `"feasibility"` that sum must be at most 0.
        """
        check_choice("a policy's table", what, ["cuts"])
        program, blocks = (cuts := self._required()).program, []
        for node, future in zip(program.graph, program.graph._future_of, strict=True):
            is_feasibility, constants, slopes, _ = cuts.parts(future)
            units = np.where(is_feasibility, 1.0, program.sign * program.cost_unit)
            numbers = np.c_[constants, slopes / program.state_units] * units[:, None] + 0.0
            names = np.empty(len(units), dtype=object)
            names.fill(node.name)
            kinds = np.where(is_feasibility, "feasibility", "optimality")
            blocks.append((names, np.full(len(units), node.stage), kinds, *numbers.T))
        fixed = "node", "stage", "kind", "intercept"
        states = (f"{own}[]" if own in fixed else own for own in element_names(program.states))
        return to_frame((*fixed, *states), blocks).infer_objects()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `Policy.load`. An earlier file stays whole until the new one is."""
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Policy:
        """Read a file from `Policy.save`, or a checkpoint. It decides without the model's code, and
        no code in the file can run."""
        return cls(**storage.load(path))

    def __str__(self) -> str:
        rows = [("problem", self._cuts.program.graph._size)] if self._cuts else []
        rows += [("status", self.status), ("message", self.message)]
        if math.isfinite(self.objective):
            rows.append(
                ("objective", f"{self.objective:.10g}" + f" ± {self.error:.2g}" * (self.error > 0))
            )
        numbers = ("bound", self.bound, ".10g"), ("gap", self.gap, ".2g")
        rows += [(name, format(own, style)) for name, own, style in numbers if math.isfinite(own)]
        rows += [("passes", f"{self.passes:,}"), ("solves", f"{self.solves:,}")]
        return "\n".join(aligned([*rows, ("seconds", f"{self.seconds:.3g}")]))

    def __repr__(self) -> str:
        return (
            f"<Policy: {self.status}, objective {self.objective:.8g} ± {self.error:.2g}, "
            f"bound {self.bound:.8g}, gap {self.gap:.2g}, {self.seconds:.3g} s>"
        )

    def _required(self) -> Cuts:
        if self._cuts is None:
            raise ModelError(f"this run ({self.status}) left no policy: {self.message}")
        return self._cuts


def _state(program: GraphProgram, state: Any) -> Floats:
    """It may be what `decide` returned, with the decisions."""
    if isinstance(state, Mapping) and len(state) > len(program.states):
        decisions = {name for stage in program.stages for name, _ in stage.decisions}
        state = {name: own for name, own in state.items() if name not in decisions}
    return joined(state, program.states, "state", WrittenAxis(program.labels))


def _numbers(stage: StageProgram, outcome: Any, axis: Axis) -> Floats:
    count = len(stage.probabilities)
    if outcome is None and count > 1:
        names = [name for name, _ in stage.parameters]
        raise ModelError(
            f"it has {count} outcomes; give the one that was seen, as a dict of {names}"
        )
    if outcome is None or is_whole(outcome):
        return stage.family.values[[checked_index("outcome", outcome or 0, count)]]
    return stage.numbers(joined(outcome, stage.parameters, "outcome", axis)[None])
