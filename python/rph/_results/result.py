"""The answer of a run."""

from __future__ import annotations

import os
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from rph._errors import ModelError
from rph._options import check_choice
from rph._program.coordinates import labelled
from rph._results import storage, summary, table, writing
from rph._results.across import ACROSS_COLUMNS
from rph._results.data import ResultData
from rph._results.duals import required
from rph._results.policy import Decisions, scenario_index
from rph._types import Floats

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(ResultData, Decisions):
    """A policy, its value, and a bound on how much better any policy can be.

    | status       | promise                                                                       |
    | ------------ | ----------------------------------------------------------------------------- |
    | `optimal`    | a feasible, non-anticipative policy, and a valid bound within `tol` of it     |
    | `converged`  | the residuals meet `tol`, but a finite bound or a feasible policy is missing  |
    | `stalled`    | no more progress, or solves too inexact for a proof; the best so far          |
    | `time_limit`, `pass_limit`, `interrupted` | the best policy and bound so far                 |
    | `infeasible`, `unbounded` | `message` names the scenario, or says that scenarios conflict    |

    Attributes:
        status (str): How the run ended; `message` says it in words.
        objective (float): The policy's expected objective; infinite if no feasible one is known.
        bound (float): No policy is better: a lower bound when minimising.
        gap (float): The distance between the two, over the larger in size.
        x (Floats): Scenarios by listed variables, stage after stage, in C order; NaN if unknown.
            While `objective` is infinite it may hold averages that break a constraint.
        scenario_costs (Floats): Each scenario's own objective under the policy.
        value_at_risk (float): Under a bare CVaR, the best value met with probability `level`.
        method (str): `"extensive"`, `"ph"`, `"randomized"`, `"parallel"`, `"async"` or `"benders"`.
        passes (int): With `solves` and `seconds`, the effort. `history` has a `Progress` a pass.
        stats (dict): `"seconds"` by phase; counts of `"solves"`, `"certificate_solves"` (for bounds
            and policies), `"fallbacks"` (solves that were repeated) and `"lost_workers"`. After
            a race, `"contestants"` has the seconds of each.
    """

    def dual(self, name: str, scenario: Hashable = 0) -> Floats:
        """A named constraint's prices in this scenario, in its shape and with CVXPY's sign.

        They are conditional on reaching the constraint's node. The first call computes them all.
        """
        if isinstance(name, str) and (own := self._layout.scattered.get(name)):
            values = required(self._duals).table(self).values[own.scenarios, own.elements]
            return labelled(values, own.grid, 0)
        row = scenario_index(scenario, self._tree, self._layout)
        values = self._prices(name, row)
        return labelled(values, required(self._duals).shape(name), row)

    def _prices(self, name: str, scenario: int) -> Floats:
        if any(own.name == name and own.kind == "chance" for own in self._layout.across):
            raise ModelError(
                f"{name!r} is a chance constraint, which has no price, since scenarios are kept or "
                "given up whole; solve again with another probability, and compare the objectives"
            )
        places = (duals := required(self._duals)).places(name, self._layout)
        return np.array(duals.table(self).values[scenario, places])

    def to_frame(self, what: Literal["policy", "duals", "across"] = "policy") -> pd.DataFrame:
        """The policy or the duals as a pandas frame, with one row for each node and scalar.

        Its columns are `variable` (or `constraint`), `stage`, `node`, `parent` (-1 for the root),
        `scenario` (the first through the node), `probability` (of reaching it) and `value`. For
        linopy and PyPSA, scalars go by their coordinates and scenarios by their names.

        `"across"` has a row for each scenario and element of a constraint across scenarios. Its
        `value` is the excess, or for a chance constraint 1 where it holds and 0 where not.
        """
        if check_choice("the table", what, ("policy", "duals", "across")) == "across":
            return table.to_frame(ACROSS_COLUMNS, self._across_blocks())
        if what == "duals":
            return table.to_frame(table.DUAL_COLUMNS, table.dual_blocks(self))
        return table.to_frame(table.COLUMNS, table.blocks(self._tree, self._layout, self.x))

    def write_to(self, target: Any, scenario: Hashable = 0) -> None:
        """Put the values and prices where the target's own solve would.

        The target is a PyPSA network or a linopy model, which gets all the scenarios, or the Pyomo
        model of this `scenario`. Without a feasible policy, or if the policy does not fit the
        target, this raises `ModelError` and writes nothing.
        """
        writing.write(self, target, scenario)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `Result.load`. An earlier file stays whole until the new one is.

        Any duals are computed for it, if they have not been.
        """
        storage.save(self, path, with_duals=True)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Result:
        """Read a file from `Result.save`, or a checkpoint. No code in the file can run."""
        return cls(**storage.load(path))

    def __str__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def __repr__(self) -> str:
        return (
            f"<Result: {self.status}, objective {self.objective:.8g}, bound {self.bound:.8g}, "
            f"gap {self.gap:.2g}, {self.seconds:.3g} s>"
        )
