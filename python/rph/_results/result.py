"""The answer of a run."""

from __future__ import annotations

import os
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING

from rph._errors import ModelError
from rph._results import storage, summary, table
from rph._results.data import ResultData
from rph._types import Floats

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(ResultData):
    """A policy, its value, and a bound on how much better any policy can be."""

    def decision(self, stage: int = 0, scenario: int = 0) -> dict[str, Floats]:
        """One stage's variables by name, each in its own shape."""
        stage = _index("stage", stage, len(self._layout.stages))
        return self._layout.split(self.x[_index("scenario", scenario, len(self.x))], stage)

    def to_frame(self) -> pd.DataFrame:
        """The policy as a pandas frame, with one row for each node and scalar variable."""
        return table.to_frame(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `Result.load`. An earlier file stays whole until the new one is."""
        storage.save(self, path)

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


def _index(name: str, value: object, count: int) -> int:
    """Negative numbers count from the end, as in a list."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not -count <= int(value) < count
    ):
        raise ModelError(f"there is no {name} {value!r}; give a whole number from 0 to {count - 1}")
    return int(value) % count
