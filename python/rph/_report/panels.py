"""The plots of a result. Each draws on given axes, and says so if there is nothing to draw."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from rph._results.result import Result
from rph._results.simulation import Simulation
from rph._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#888888"

_NO_PASSES = "this run made no passes"
_BINS = 40


def convergence(ax: Axes, result: Result) -> None:
    ax.set_title("Convergence")
    if not result.history:
        return say(ax, _NO_PASSES)
    passes, settled = _series(result, "passes"), []
    above, below = ("lower", "upper") if result._layout.maximize else ("upper", "lower")
    for name, final, label, colour in (
        ("objective", math.nan, "scenarios' own answers", GREY),
        ("incumbent", result.objective, f"best policy ({above} bound)", BLUE),
        ("bound", result.bound, f"{below} bound", ORANGE),
    ):
        values = _series(result, name)
        # The last policy and bound are found after the last pass.
        values[-1] = final if math.isfinite(final) else values[-1]
        if len(known := values[np.isfinite(values)]):
            own = name == "objective"
            _line(ax, passes, values, label, colour, ":" if own else "-", steps=not own)
            settled.append(known[len(known) // 10 :])
    if not settled:
        return say(ax, "no finite objective or bound")
    # The first values can be so far off that they would flatten all the rest.
    low, high = min(map(np.min, settled)), max(map(np.max, settled))
    room, (bottom, top) = high - low, ax.get_ylim()
    if room > 1e-6 * abs(high):
        ax.set_ylim(max(bottom, low - room), min(top, high + room))
    steady(ax, np.array(ax.get_ylim()))
    ax.ticklabel_format(axis="y", useOffset=False)
    finish(ax, "pass", "objective")


def gap(ax: Axes, result: Result) -> None:
    ax.set_title("Gap and residuals")
    if not result.history:
        return say(ax, _NO_PASSES)
    drawn = False
    for name, colour in (("primal_residual", GREEN), ("dual_residual", GREY), ("gap", BLUE)):
        if name != "gap" and result.method == "benders":
            continue
        values = _series(result, name)
        if name == "gap" and math.isfinite(result.gap):
            values[-1] = result.gap
        if name == "dual_residual" and values[0] == 0:
            # In the first pass there is no earlier average to have moved from.
            values[0] = math.nan
        if np.isfinite(values).any():
            floored, label = np.maximum(values, 1e-12), name.replace("_", " ")
            _line(ax, _series(result, "passes"), floored, label, colour)
            drawn = True
    if not drawn:
        return say(ax, "no finite gap or residual")
    ax.set_yscale("log")
    finish(ax, "pass", "relative size")


def delays(ax: Axes, result: Result) -> None:
    ax.set_title("Delays")
    if not result.history:
        return say(ax, _NO_PASSES)
    passes, most = _series(result, "passes"), _series(result, "max_delay")
    _line(ax, passes, most, "largest", ORANGE)
    _line(ax, passes, _series(result, "mean_delay"), "mean", BLUE)
    top = max(float(np.nanmax(most)), 1.0)
    ax.set_ylim(-0.03 * top, 1.25 * top)
    finish(ax, "pass", "updates between read and write")


def costs(ax: Axes, result: Result | Simulation) -> None:
    word = "objective" if result._layout.maximize else "cost"
    ax.set_title(f"Distribution of the {word}")
    if not has_policy(result):
        return say(ax, without_policy(result))
    possible = (result._tree.probabilities > 0) & np.isfinite(result.scenario_costs)
    values, weights = result.scenario_costs[possible], result._tree.probabilities[possible]
    if isinstance(result, Simulation) and not result.feasible.all():
        ax.set_title(f"{ax.get_title()}, less {np.count_nonzero(~result.feasible):,} infeasible")
    size, low, high = float(abs(values).max()) or 1.0, values.min(), values.max()
    if high - low <= 1e-7 * size:
        ax.bar(low, 1.0, width=0.005 * size, color=BLUE, alpha=0.7)
        ax.set_xlim(low - 0.1 * size, low + 0.1 * size)
    else:
        # The outer bars are centred on the extremes, so that a few outcomes stand where they are.
        half = (high - low) / (2 * _BINS)
        edges = np.linspace(low - half, high + half, _BINS + 2).tolist()
        ax.hist(values, edges, weights=weights, color=BLUE, alpha=0.7)
    mean = float(weights @ values / weights.sum())
    ax.axvline(mean, color=ORANGE, label=f"mean {mean:.6g}")
    if isinstance(result, Result) and (risk := result.value_at_risk) is not None:
        ax.axvline(risk, color=GREEN, linestyle="--", label=f"value at risk {risk:.6g}")
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel=f"a scenario's {word}", ylabel="probability")
    ax.margins(y=0.2)
    ax.legend(fontsize="small", loc="upper right")


def has_policy(result: Result | Simulation) -> bool:
    is_known = np.isfinite(result.scenario_costs[result._tree.probabilities > 0])
    return bool(is_known.all() if isinstance(result, Result) else is_known.any())


def without_policy(result: Result | Simulation) -> str:
    return f"no policy ({result.status})" if isinstance(result, Result) else "no path is feasible"


def whole_ticks(ax: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def _series(result: Result, name: str) -> Floats:
    values = np.array([getattr(entry, name) for entry in result.history], dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def _line(
    ax: Axes, x: Floats, y: Floats, label: str, colour: str, style: str = "-", steps: bool = False
) -> None:
    # A value without neighbours would make no line.
    marker = "o" if np.isfinite(y).sum() <= 12 else None
    draw = "steps-post" if steps else "default"
    ax.plot(x, y, label=label, color=colour, linestyle=style, drawstyle=draw, marker=marker, ms=4)


def steady(ax: Axes, table: Floats) -> None:
    """Keep the axis from magnifying a constant's rounding errors."""
    size = float(abs(table).max())
    if np.ptp(table) < 2e-6 * size:
        ax.set_ylim(table.min() - 0.05 * size, table.max() + 0.05 * size)


def finish(ax: Axes, across: str, up: str) -> None:
    ax.set(xlabel=across, ylabel=up)
    whole_ticks(ax)
    ax.legend(fontsize="small", loc="best")


def say(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", color=GREY, transform=ax.transAxes, parse_math=False)
    ax.set(xticks=[], yticks=[])
