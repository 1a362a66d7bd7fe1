"""A result's fields in an archive. Checkpoints are the same files."""

import math
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rph._errors import ModelError
from rph._program.across import Across
from rph._program.layout import Layout, Origin
from rph._program.pyomo_models import PyomoModels
from rph._results.archive import damaged, read_archive, write_archive
from rph._results.atomic import as_path, check_writable
from rph._results.data import ResultData
from rph._results.duals import Duals, DualTable
from rph._results.progress import Progress
from rph._results.stored_grids import StoredGrids, stored
from rph._tree.labels import text_of
from rph._tree.tree import ScenarioTree

_SCALARS = {"objective": float, "bound": float, "gap": float, "seconds": float}
_COUNTS = {"passes": int, "solves": int}


def save(result: ResultData, path: str | os.PathLike[str], with_duals: bool) -> None:
    """Without `with_duals`, the duals are stored only if they have been computed."""
    path, duals = as_path(path), result._duals and result._duals.as_far_as_known()
    if not (with_duals and result._duals):
        return _write(result, path, duals)
    check_writable(path)
    try:
        duals = result._duals.settled(result)
    finally:
        # Ctrl-C may come while they are computed, and must not cost the rest.
        _write(result, path, duals)


def _write(result: ResultData, path: Path, duals: Duals | None) -> None:
    tree, layout = result._tree, result._layout
    header: dict[str, Any] = {
        "status": result.status,
        "message": result.message,
        "method": result.method,
        "stats": result.stats,
        "fingerprint": result._fingerprint,
        "maximize": bool(layout.maximize),
        "stages": [[[name, list(map(int, shape))] for name, shape in s] for s in layout.stages],
        "pyomo_names": layout.pyomo_names,
        "pyomo_order": layout.pyomo_order,
        "across": layout.across,
        "names": [name if type(name) is int else text_of(name) for name in tree._names],
        "origin": layout.origin,
        "unit_axes": result._unit_axes,
        "history": len(result.history),
    }
    # Numbers go as arrays because JSON has no infinity.
    arrays: dict[str, Any] = {
        name: kind(getattr(result, name)) for name, kind in (_SCALARS | _COUNTS).items()
    }
    arrays |= {
        "x": result.x,
        "scenario_costs": result.scenario_costs,
        "value_at_risk": result.value_at_risk,
        "outcomes": result._outcomes,
        "tree/nodes": tree._nodes,
        "tree/probabilities": tree.probabilities,
        "tree/values": tree._values,
        "tree/draws": tree._draws,
    }
    arrays |= history_arrays(result.history)
    arrays |= {f"state/{name}": array for name, array in result._state.items()}
    if layout.pyomo_models:
        header["pyomo_models"], tables = layout.pyomo_models.stored()
        arrays |= {f"pyomo/{name}": table for name, table in tables.items()}
    if duals:
        header["duals"] = {"names": duals.names, "reason": duals.reason}
        if duals.known:
            arrays |= {"duals/stages": duals.known.stages, "duals/values": duals.known.values}
    named = {
        "variables": layout.grids.items(),
        "across": [(own.name, own.shape) for own in layout.across],
        "duals": duals.names if duals else (),
    }
    grids, of_grids = stored(named, layout.scattered)
    present = {name: array for name, array in arrays.items() if array is not None}
    write_archive(path, header | grids, present | of_grids)


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keywords of a `Result`."""
    path = as_path(path)
    header, arrays = read_archive(path)
    if "policy" in header:
        raise ModelError(f"{path} holds a stage-wise policy; read it with rph.Policy.load")
    try:
        tree = ScenarioTree(
            arrays["tree/nodes"], arrays["tree/probabilities"], arrays.get("tree/values")
        )
        tree._named(header.get("names", ()))._draws = arrays.get("tree/draws")
        grids = StoredGrids(header, arrays)
        stages = tuple(
            tuple((name, grids.shape("variables", name, shape)) for name, shape in stage)
            for stage in header["stages"]
        )
        names, order = tuple(header.get("pyomo_names", ())), header.get("pyomo_order")
        order, across = None if order is None else tuple(order), header.get("across", ())
        across = tuple(
            Across(name, grids.shape("across", name, shape), *rest) for name, shape, *rest in across
        )
        origin = Origin(*header["origin"]) if header.get("origin") else None
        if models := header.get("pyomo_models"):
            models = PyomoModels.loaded(models, _under("pyomo/", arrays))
        layout = Layout(
            stages,
            header["maximize"],
            names,
            order,
            across,
            origin=origin,
            strays=tuple(grids.scattered().items()),
            pyomo_models=models,
        )
        outcomes = arrays.get("outcomes")
        if outcomes is not None and outcomes.shape != (len(tree), sum(a.outcomes for a in across)):
            raise ValueError("the outcomes do not fit the constraints across scenarios")
        if arrays["x"].shape != (len(tree), layout.size) or len(stages) != tree.num_stages:
            raise ValueError("the policy does not fit the tree")
        risk = arrays.get("value_at_risk")
        return {name: kind(arrays[name]) for name, kind in (_SCALARS | _COUNTS).items()} | {
            "status": header["status"],
            "message": header["message"],
            # The first release stored neither of these.
            "method": header.get("method"),
            "stats": header.get("stats", {}),
            "history": history_of(arrays, header["history"]),
            "x": arrays["x"],
            "scenario_costs": arrays["scenario_costs"],
            "value_at_risk": None if risk is None else float(risk),
            "_tree": tree,
            "_layout": layout,
            "_outcomes": outcomes,
            "_state": _under("state/", arrays),
            "_fingerprint": header["fingerprint"],
            "_unit_axes": tuple(header.get("unit_axes", ())),
            "_duals": _duals(header.get("duals"), _under("duals/", arrays), grids, len(tree)),
        }
    except (LookupError, TypeError, ValueError) as error:
        raise damaged(path, repr(error)) from error


def _duals(
    header: Any, arrays: dict[str, NDArray[Any]], grids: StoredGrids, scenarios: int
) -> Duals | None:
    if header is None:
        return None
    names = tuple((name, grids.shape("duals", name, shape)) for name, shape in header["names"])
    table = DualTable(arrays["stages"], arrays["values"]) if arrays else None
    if table and table.values.shape != (scenarios, sum(math.prod(shape) for _, shape in names)):
        raise ValueError("the duals do not fit the tree")
    return Duals(names, table, reason=header["reason"])


def history_arrays(history: tuple[Progress, ...]) -> dict[str, Any]:
    names = [field.name for field in fields(Progress)]
    return {f"history/{name}": [getattr(entry, name) for entry in history] for name in names}


def history_of(arrays: dict[str, NDArray[Any]], length: int) -> tuple[Progress, ...]:
    """By name, so that files outlive changes to `Progress`: a missing field is 0 or NaN."""
    table, columns = dict[str, list[Any]](), _under("history/", arrays)
    for field in fields(Progress):
        blank = 0 if field.type in (int, "int") else math.nan
        table[field.name] = columns.get(field.name, np.full(length, blank)).tolist()
    rows = zip(*table.values(), strict=True)
    return tuple(Progress(**dict(zip(table, row, strict=True))) for row in rows)


def _under(prefix: str, arrays: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
