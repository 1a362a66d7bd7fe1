"""Reading decisions by name, from a result or a simulation."""

from numbers import Integral

import numpy as np

from rph._errors import ModelError
from rph._options import did_you_mean
from rph._program.indices import members
from rph._program.layout import Layout, element_names
from rph._types import Floats


class Decisions:
    x: Floats
    _layout: Layout

    def decision(self, stage: int = 0, scenario: int = 0) -> dict[str, Floats]:
        """One stage's variables by name, each in its own shape."""
        stage = checked_index("stage", stage, len(self._layout.stages))
        row = self.x[checked_index("scenario", scenario, len(self.x))]
        named = list(self._layout.split(row, stage).items())
        return dict(named[place] for place in self._layout.shown_order(stage))

    def path(self, name: str, scenario: int = 0) -> Floats:
        """A variable's values in all the stages that list it, joined along the first axis.

        A Pyomo component's name gives its scalars, in the order of its sets.
        """
        stages = [t for t, listed in enumerate(self._layout.stages) if name in dict(listed)]
        if not stages:
            known = element_names(own for listed in self._layout.stages for own in listed)
            if (places := members(known, name, self._layout.pyomo_order)).size:
                return np.asarray(self.x[checked_index("scenario", scenario, len(self.x)), places])
            known = [own for listed in self._layout.stages for own, _ in listed]
            raise ModelError(f"no stage lists a variable {name!r}{did_you_mean(str(name), known)}")
        parts = [self.decision(stage, scenario)[name] for stage in stages]
        # A stage with one axis fewer than the others is one step along the first.
        axes = max(1, *(part.ndim for part in parts))
        parts = [part[None] if part.ndim < axes else part for part in parts]
        if len({part.shape[1:] for part in parts}) > 1:
            shapes = ", ".join(str(dict(self._layout.stages[stage])[name]) for stage in stages)
            raise ModelError(
                f"{name!r} has the shapes {shapes}, which cannot be joined along the first axis; "
                "read it stage by stage with decision()"
            )
        return np.concatenate(parts)


def checked_index(name: str, value: object, count: int) -> int:
    """Negative numbers count from the end, as in a list."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not -count <= int(value) < count
    ):
        raise ModelError(f"there is no {name} {value!r}; give a whole number from 0 to {count - 1}")
    return int(value) % count
