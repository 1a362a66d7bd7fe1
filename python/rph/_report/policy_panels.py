"""The plots of a stage-wise policy."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from rph._errors import ModelError
from rph._graph.program import split
from rph._options import did_you_mean
from rph._policy.policy import Policy
from rph._program.layout import element_names
from rph._report.panels import BLUE, GREY, ORANGE, finish, say
from rph._report.series import matching
from rph._results.summary import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200


def convergence(ax: Axes, policy: Policy) -> None:
    ax.set_title("Convergence")
    if not policy.history:
        return say(ax, "this run made no passes")
    passes, bounds, costs = np.array([(e.passes, e.bound, e.objective) for e in policy.history]).T
    if np.isfinite(costs).any():
        ax.plot(passes, costs, ".", color=GREY, ms=2, alpha=0.5, label="each pass's path")
    ax.plot(passes, np.where(np.isfinite(bounds), bounds, np.nan), color=ORANGE, label="bound")
    if math.isfinite(policy.objective):
        label = "the policy's value" + " (95%)" * (policy.error > 0)
        ax.errorbar(passes[-1], policy.objective, policy.error, fmt="o", color=BLUE, label=label)
    # The first values can be so far off that they would flatten all the rest.
    later = np.r_[bounds[len(bounds) // 10 :], policy.objective]
    if (
        len(known := later[np.isfinite(later)])
        and (room := np.ptp(known)) > 1e-6 * abs(known).max()
    ):
        ax.set_ylim(known.min() - room, known.max() + room)
    finish(ax, "pass", "objective")


def value(ax: Axes, policy: Policy, variable: str | None, node: Hashable | None) -> None:
    """Along one scalar of the state. The others are at the middle of their trial states."""
    if (cuts := policy._cuts) is None:
        return say(ax, f"no policy ({policy.status})")
    program, graph = cuts.program, cuts.program.graph
    inner = [place for place in range(len(graph)) if graph._after(place)]
    if not (names := element_names(program.states)) or not inner:
        return say(ax, "no state is passed on")
    if len(found := matching(program.states, names[0] if variable is None else variable)) != 1:
        hint = f"; give one of its scalars, such as {names[found[0].column]!r}" if found else ""
        raise ModelError(
            f"{variable!r} is no single state{hint or did_you_mean(str(variable), names)}"
        )
    place, column = inner[len(inner) // 2] if node is None else graph._place(node), found[0].column
    trials = [states[~kinds] for kinds, _, _, states in map(cuts.parts, range(len(cuts.tables)))]
    seen = np.vstack(trials) * program.state_units
    own = trials[graph._future_of[place]] * program.state_units
    points = np.tile(np.median(own if len(own) else seen, axis=0), (_POINTS, 1))
    points[:, column] = along = np.linspace(seen[:, column].min(), seen[:, column].max(), _POINTS)
    name = graph._nodes[place].name
    values = np.array([policy.value(name, split(point, program.states))[0] for point in points])
    ax.plot(along, np.where(np.isfinite(values), values, np.nan), color=BLUE)
    ax.plot(own[:, column], 0 * own[:, column], "|", color=GREY, transform=ax.get_xaxis_transform())
    word = "value" if program.maximize else "cost"
    ax.set_title(f"The {word} to go after node {printable(repr(name))}", parse_math=False)
    ax.set_xlabel(f"{printable(names[column])} (ticks: where it has cuts)", parse_math=False)
    ax.set_ylabel(word)
