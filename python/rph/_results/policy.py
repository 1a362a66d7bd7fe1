"""Reading decisions by name, from a result or a simulation."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rph._errors import ModelError
from rph._options import did_you_mean
from rph._program.coordinates import labelled
from rph._program.indices import members
from rph._program.layout import Layout, element_names
from rph._tree.labels import shown, text_of
from rph._tree.tree import ScenarioTree
from rph._types import Floats


class Decisions:
    x: Floats
    _layout: Layout
    _tree: ScenarioTree

    def decision(self, stage: int = 0, scenario: Hashable = 0) -> dict[str, Floats]:
        """One stage's variables by name, each in its own shape. Those of linopy and PyPSA come as
        xarray's `DataArray`s, with NaN where they are masked.

        Here and elsewhere, `scenario` is a position, or a name where the scenarios have names.
        """
        stage = checked_index("stage", stage, len(self._layout.stages))
        row, layout = scenario_index(scenario, self._tree, self._layout), self._layout
        named = list(layout.split(self.x[row], stage).items())
        pairs = (named[place] for place in layout.shown_order(stage))
        return {name: labelled(own, layout.grids.get(name), row) for name, own in pairs}

    def path(self, name: str, scenario: Hashable = 0) -> Floats:
        """A variable's values in all the stages that list it, joined along the first axis.

        A Pyomo component's name gives its scalars, in the order of its sets.
        """
        stages = [t for t, listed in enumerate(self._layout.stages) if name in dict(listed)]
        if not stages:
            known = element_names(own for listed in self._layout.stages for own in listed)
            if (places := members(known, name, self._layout.pyomo_order)).size:
                return np.asarray(
                    self.x[scenario_index(scenario, self._tree, self._layout), places]
                )
            known = [own for listed in self._layout.stages for own, _ in listed]
            raise ModelError(f"no stage lists a variable {name!r}{did_you_mean(str(name), known)}")
        parts = [self.decision(stage, scenario)[name] for stage in stages]
        if name in self._layout.grids:
            return parts[0]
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


def scenario_index(scenario: object, tree: ScenarioTree, layout: Layout) -> int:
    """A whole number is a position, or else a name if no name could be a position. Where tables
    show the names, one that is another scenario's name is ambiguous."""
    count, texts = len(tree), tree._name_texts
    if not texts or isinstance(scenario, bool) or not isinstance(scenario, Hashable):
        return checked_index("scenario", scenario, count)
    is_whole, text = isinstance(scenario, Integral), text_of(scenario)
    if isinstance(scenario, Integral) and -count <= (place := int(scenario)) < count:
        if not layout.origin or text not in texts or texts[place] == text:
            return place % count
    elif texts.count(text) != 1:
        hint = did_you_mean(text, texts).rstrip(".") if isinstance(scenario, str) else ""
        raise ModelError(
            f"there is no scenario {scenario!r}"
            + (hint or f"; give a position from 0 to {count - 1}, or one of {shown(tree._names)}")
        )
    if is_whole and not set(texts).isdisjoint(map(str, range(-count, count))):
        raise ModelError(
            f"the scenarios are named {shown(tree._names)}, so a number could be a name or a "
            f"position; give the name as text, as in scenario={text!r}"
        )
    return texts.index(text)


def scenario_labels(tree: ScenarioTree, layout: Layout) -> NDArray[Any]:
    """For tables. They have the scenarios' names where they have the variables' coordinates."""
    if not (layout.origin and tree._names):
        return np.arange(len(tree))
    are_numbers = all(isinstance(name, int) for name in tree._names)
    return np.array(tree._names if are_numbers else tree._name_texts)


def checked_index(name: str, value: object, count: int) -> int:
    """Negative numbers count from the end, as in a list."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not -count <= int(value) < count
    ):
        raise ModelError(f"there is no {name} {value!r}; give a whole number from 0 to {count - 1}")
    return int(value) % count
