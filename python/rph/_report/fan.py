"""The spread of a variable or a dual over the scenarios, along time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rph._policy.simulation import StagewiseSimulation
from rph._report.panels import BLUE, ORANGE, finish, say, steady, without_policy
from rph._report.series import along_time, default_variable, listed, matching
from rph._results.duals import required
from rph._results.result import Result
from rph._results.simulation import Simulation
from rph._results.summary import printable
from rph._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATHS = 50
"""Up to so many scenarios are also drawn one by one."""


def fan(ax: Axes, subject: Result | Simulation, variable: str | None) -> None:
    """Of a listed variable, or else of a dual."""
    layout = subject._layout
    if (variable := variable or default_variable(layout)) is None:
        return say(ax, "no stage lists a variable")
    if not (elements := matching(listed(layout), variable)) and isinstance(subject, Result):
        return duals(ax, subject, variable)
    x, way, title = subject.x, "sum", _short(variable)
    if not elements and isinstance(subject, StagewiseSimulation):
        layout, x, way, title = subject._dual_layout, subject._duals, "mean", f"dual of {title}"
        elements = matching(listed(layout), variable)
    times = along_time(elements, layout.scalar_stages, subject._unit_axes)
    _title(ax, title + f" ({way})" * (len(times) < len(elements)), subject)
    table = np.stack(
        [getattr(np, way)(x[:, columns], axis=1) for columns in times.values()], axis=1
    )
    if not (is_known := np.isfinite(table).all(axis=1) & (subject._tree.probabilities > 0)).any():
        return say(ax, without_policy(subject))
    _draw(ax, np.array(list(times)), table[is_known], subject._tree.probabilities[is_known])
    finish(ax, "stage", "value")


def duals(ax: Axes, result: Result, name: str | None) -> None:
    own = required(result._duals)
    name = name or own.names[0][0]
    if not (elements := matching(own.names, name)):
        own.places(name, result._layout)
        return say(ax, "the constraint is empty")
    _title(ax, f"dual of {_short(name)}", result)
    if not np.isfinite(result.objective):
        return say(ax, without_policy(result))
    stages, values = own.table(result)
    times = along_time(elements, stages.clip(max=result._tree.num_stages - 1), result._unit_axes)
    # Prices do not add up, as quantities do.
    _title(ax, f"dual of {_short(name)}{' (mean)' * (len(times) < len(elements))}", result)
    table = np.stack([values[:, columns].mean(axis=1) for columns in times.values()], axis=1)
    possible = result._tree.probabilities > 0
    _draw(ax, np.array(list(times)), table[possible], result._tree.probabilities[possible])
    finish(ax, "stage", "price")


def _short(name: str) -> str:
    name = printable(name)
    return name if len(name) <= 32 else f"{name[:31]}…"


def _title(ax: Axes, text: str, subject: Result | Simulation) -> None:
    failed = np.count_nonzero(~subject.feasible) if isinstance(subject, Simulation) else 0
    note = f", less {failed:,} infeasible" if failed else ""
    ax.set_title(f"{text} over time{note}", parse_math=False)


def _draw(ax: Axes, times: Floats, table: Floats, weights: Floats) -> None:
    weights = weights / weights.sum()
    if len(times) == 1:
        # A band needs some width to be seen.
        ax.set_xlim(times[0] - 1, times[0] + 1)
        times, table = times + np.array([-0.25, 0.25]), np.repeat(table, 2, axis=1)
    if len(table) > 1:
        for levels, label, alpha in (
            ((0, 1), "all", 0.1),
            ((0.05, 0.95), "5% to 95%", 0.22),
            ((0.25, 0.75), "25% to 75%", 0.4),
        ):
            band = np.quantile(table, levels, axis=0, weights=weights, method="inverted_cdf")
            ax.fill_between(times, *band, color=BLUE, alpha=alpha, linewidth=0, label=label)
    if 1 < len(table) <= _PATHS:
        ax.plot(times, table.T, color=BLUE, linewidth=0.5, alpha=0.5)
    ax.plot(times, weights @ table, color=ORANGE, linewidth=2, label="mean")
    steady(ax, table)
    ax.ticklabel_format(axis="y", useOffset=False)
