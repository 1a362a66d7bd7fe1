"""`rph.plot`: which panels, and on what figure."""

from __future__ import annotations

import importlib
import math
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

from rph._errors import ModelError
from rph._options import check_choice
from rph._policy.policy import Policy
from rph._policy.simulation import StagewiseSimulation
from rph._report import fan, panels, policy_panels
from rph._report.series import check_variable, listed
from rph._report.tree_panel import draw_tree
from rph._results.atomic import check_writable, replacing
from rph._results.duals import required
from rph._results.result import Result
from rph._results.simulation import Simulation
from rph._tree.tree import ScenarioTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Kind = Literal["convergence", "gap", "tree", "fan", "costs", "delays", "duals", "value"]

_KINDS = ("convergence", "gap", "tree", "fan", "costs", "delays")
_POLICY_KINDS = ("convergence", "value")
_FORMATS = (".png", ".svg", ".pdf")
_WIDTH, _HEIGHT = 5.2, 3.7


def plot(
    subject: Result | Policy | Simulation | ScenarioTree,
    kind: Kind | None = None,
    *,
    variable: str | None = None,
    node: Hashable | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw one kind of plot of a result, policy, simulation or tree, or all that show something.

    `variable` is the fan's: a name, an element such as `level[0]`, or a pattern such as `STOCK*`.
    It may also be a dual's. A `Policy` has `"convergence"` and `"value"`, the cost to go after
    `node` along the state `variable`.
    """
    kinds = _kinds(subject, kind, variable)
    if node is not None and "value" not in kinds:
        raise ModelError("node is for the plot 'value' of an rph.Policy; leave it out")
    if ax is None:
        figure: Figure = _matplotlib("pyplot").figure()
        return _fill(figure, subject, kinds, variable, node)
    if not isinstance(ax, _matplotlib("axes").Axes) or len(kinds) > 1:
        raise ModelError("ax must be one matplotlib Axes, and needs a kind, such as 'convergence'")
    _draw(ax, subject, kinds[0], variable, node)
    return cast("Figure", ax.figure.figure)


def check_plot_file(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise ModelError(f"cannot tell the format of {path}; end its name with .png, .svg or .pdf")
    check_writable(path)
    try:
        _matplotlib("figure")
    except ImportError as error:
        raise ModelError(str(error)) from error


def write_plot(result: Result | Policy, path: Path, variable: str | None) -> None:
    """Without pyplot, so that no window system is needed."""
    figure = _matplotlib("figure").Figure()
    with replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        _fill(figure, result, _kinds(result, None, variable), variable, None)
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)


def _matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib; install it with: pip install matplotlib"
        ) from error


def _kinds(subject: object, kind: str | None, variable: str | None) -> list[str]:
    if isinstance(subject, ScenarioTree):
        if kind not in (None, "tree") or variable is not None:
            raise ModelError("a tree has only the plot 'tree'; for the others, give a result")
        return ["tree"]
    if isinstance(subject, Policy):
        return [*_POLICY_KINDS] if kind is None else [check_choice("kind", kind, _POLICY_KINDS)]
    if not isinstance(subject, Result | Simulation):
        raise ModelError(
            f"expected an rph.Result, Policy, Simulation or ScenarioTree, not "
            f"{type(subject).__name__}"
        )
    duals = subject._duals if isinstance(subject, Result) else None
    if variable is not None:
        prices = listed(subject._dual_layout) if isinstance(subject, StagewiseSimulation) else ()
        check_variable(subject._layout, duals.names if duals else prices, variable)
    if isinstance(subject, Simulation):
        return ["fan", "costs"] if kind is None else [check_choice("kind", kind, ("fan", "costs"))]
    if kind is not None:
        if (kind := check_choice("kind", kind, (*_KINDS, "duals"))) == "duals":
            required(duals)
        return [kind]
    passes, policy = bool(subject.history), bool(panels.has_policy(subject))
    delayed = any(entry.max_delay for entry in subject.history)
    shown = (passes, passes, True, policy and subject.x.size > 0, policy, delayed)
    return [kind for kind, wanted in zip(_KINDS, shown, strict=True) if wanted]


def _fill(
    figure: Figure, subject: Any, kinds: list[str], variable: str | None, node: Hashable | None
) -> Figure:
    rows = math.ceil(len(kinds) / 3)
    columns = math.ceil(len(kinds) / rows)
    zoom = 1.25 if len(kinds) == 1 else 1.0
    figure.set_size_inches(zoom * _WIDTH * columns, zoom * _HEIGHT * rows)
    figure.set_layout_engine("constrained")
    for place, kind in enumerate(kinds, 1):
        _draw(figure.add_subplot(rows, columns, place), subject, kind, variable, node)
    if isinstance(subject, Result) and (len(kinds) > 1 or not panels.has_policy(subject)):
        value = f", objective {subject.objective:.8g}" if math.isfinite(subject.objective) else ""
        figure.suptitle(f"{subject.status}{value}", parse_math=False)
    return figure


def _draw(ax: Axes, subject: Any, kind: str, variable: str | None, node: Hashable | None) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    if kind == "tree":
        draw_tree(ax, subject if isinstance(subject, ScenarioTree) else subject._tree)
    elif kind == "value":
        policy_panels.value(ax, subject, variable, node)
    elif isinstance(subject, Policy):
        policy_panels.convergence(ax, subject)
    elif kind in ("fan", "duals"):
        getattr(fan, kind)(ax, subject, variable)
    else:
        getattr(panels, kind)(ax, subject)
