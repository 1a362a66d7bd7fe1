"""A policy in an archive, with its stages' programs. Checkpoints are the same files."""

import math
import os
from dataclasses import astuple, replace
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from rph._errors import ModelError
from rph._graph.graph import stored_graph
from rph._graph.indexed import restored, stored
from rph._graph.program import GraphProgram, Slopes, StageProgram
from rph._policy.cuts import Cuts
from rph._policy.data import PolicyData
from rph._program.family import Cone, Family, Pattern, Structure
from rph._program.risk import CVaR
from rph._results.archive import damaged, read_archive, write_archive
from rph._results.atomic import as_path
from rph._results.storage import history_arrays, history_of

FORMAT = 1
"""Of a policy's header and arrays, within the archive's own. The arrays of integers, cones,
points and plans are there only if the policy has any."""

_NUMBERS = dict.fromkeys(("objective", "error", "bound", "gap", "seconds"), float)
_COUNTS = dict.fromkeys(("passes", "solves"), int)
_TEXTS = "status", "message", "method", "stats"
_CONES: Final = "soc", "exp", "pow", "psd"

Arrays = dict[str, NDArray[Any]]


def save(policy: PolicyData, path: str | os.PathLike[str]) -> None:
    header: dict[str, Any] = {name: getattr(policy, name) for name in _TEXTS}
    header |= {"policy": FORMAT, "revision": policy._revision, "history": len(policy.history)}
    header["measure"] = policy._measure and astuple(policy._measure)
    arrays: dict[str, Any] = {
        name: kind(getattr(policy, name)) for name, kind in (_NUMBERS | _COUNTS).items()
    }
    arrays |= history_arrays(policy.history)
    if cuts := policy._cuts:
        program, graph = cuts.program, cuts.program.graph
        header["program"] = {
            "nodes": [(n.name, n.stage, n.markov_state, np.array(n.data).tolist()) for n in graph],
            "edges": [graph._after(place) for place in range(-1, len(graph))],
            "states": stored(program.states),
            "maximize": program.maximize,
            "labels": program.labels,
            "cost_unit": program.cost_unit,
            "stages": [
                (
                    own.family.structure.rows,
                    own.slopes is not None,
                    stored(own.parameters),
                    own.decisions,
                    own.duals,
                )
                for own in program.stages
            ],
        }
        arrays |= {"initial": program.initial, "anchors": cuts.anchors}
        arrays |= {"plans": cuts.plans} if len(cuts.plans) else {}
        arrays |= _packed("cuts", cuts.tables) | _packed("units", program.units)
        arrays |= _packed("points", cuts.points) if cuts.points else {}
        stages = [_stage_arrays(stage) for stage in program.stages]
        for name in stages[0]:
            if name not in ("integer", "cones") or any(own[name].size for own in stages):
                arrays |= _packed(name, [own[name] for own in stages])
    write_archive(as_path(path), header, arrays)


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keywords of a `Policy`."""
    header, arrays = read_archive(path := as_path(path))
    if "policy" not in header:
        raise ModelError(
            f"{path} holds a tree's result, not a policy; read it with rph.Result.load"
        )
    if header["policy"] != FORMAT:
        raise ModelError(
            f"{path} holds a policy of format {header['policy']}, and this rph reads format "
            f"{FORMAT}; upgrade rph"
        )
    try:
        fields = {name: kind(arrays[name]) for name, kind in (_NUMBERS | _COUNTS).items()}
        return (
            fields
            | {name: header[name] for name in _TEXTS}
            | {
                "history": history_of(arrays, header["history"]),
                "_cuts": _cuts(header["program"], arrays) if "program" in header else None,
                "_measure": header["measure"] and CVaR(*header["measure"]),
                "_revision": header["revision"],
            }
        )
    except (IndexError, KeyError, TypeError, ValueError) as error:
        raise damaged(path, repr(error)) from error


def _stage_arrays(stage: StageProgram) -> Arrays:
    family, structure, none = stage.family, stage.family.structure, np.zeros(0, dtype=np.int64)
    slopes = stage.slopes or Slopes(np.zeros(0), none, none, np.zeros(0))
    own = "probabilities", "outcomes", "limits", "dual_rows", "dual_signs"
    return (
        {"listed": structure.listed, "base": family.base, "positions": family.positions}
        | {"values": family.values, "integer": np.flatnonzero(structure.integer)}
        | {"cones": np.reshape([(_CONES.index(k), *rest) for k, *rest in structure.cones], (-1, 3))}
        | {f"matrix_{name}": array for name, array in structure.matrix._asdict().items()}
        | {f"hessian_{name}": array for name, array in structure.hessian._asdict().items()}
        | {f"slopes_{name}": array for name, array in slopes._asdict().items()}
        | {name: getattr(stage, name) for name in own}
    )


def _cuts(header: dict[str, Any], arrays: Arrays) -> Cuts:
    names = [name.removesuffix("/shapes") for name in arrays if name.endswith("/shapes")]
    lists = {name: _unpacked(name, arrays) for name in names}
    graph, tables = stored_graph(header["nodes"], header["edges"]), lists.pop("cuts")
    points = lists.pop("points", [])
    by_node = [dict(zip(lists, own, strict=True)) for own in zip(*lists.values(), strict=True)]
    stages = [_stage(*pair) for pair in zip(header["stages"], by_node, strict=True)]
    states, initial = restored(header["states"]), arrays["initial"]
    count = sum(math.prod(shape) for _, shape in states)
    shapes = len(tables), {own.shape[1] for own in tables}, arrays["anchors"].shape, initial.shape
    if shapes != (len(graph._futures), {2 + 2 * count}, (len(graph), count), (count,)):
        raise ValueError("the cuts do not fit the graph")
    if points and [own.shape[1] for own in points] != [1 + count] * len(tables):
        raise ValueError("the points do not fit the graph")
    labels = tuple(map(tuple, header["labels"]))
    scales = lists["units"], float(header["cost_unit"])
    program = GraphProgram(graph, states, initial, header["maximize"], labels, stages, *scales)
    cuts = Cuts(program, tables, arrays["anchors"], points)
    if "plans" in arrays and arrays["plans"].shape[1:] != (2 + 2 * count,):
        raise ValueError("the plans do not fit the graph")
    return replace(cuts, plans=arrays.get("plans", cuts.plans))


def _stage(header: list[Any], own: Arrays) -> StageProgram:
    rows, is_affine, parameters, decisions, duals = header
    matrix, hessian = (
        Pattern(own[f"{n}_indptr"], own[f"{n}_indices"]) for n in ("matrix", "hessian")
    )
    integer = np.isin(np.arange(len(matrix.indptr) - 1), own.get("integer", ()))
    cones = tuple(Cone(_CONES[int(k)], int(n), float(e)) for k, n, e in own.get("cones", ()))
    structure = Structure(rows, matrix, hessian, integer, own["listed"], cones)
    members = np.arange(len(own["values"]))
    return StageProgram(
        family=Family(structure, own["base"], members, own["positions"], own["values"]),
        probabilities=own["probabilities"],
        parameters=restored(parameters),
        outcomes=own["outcomes"],
        limits=own["limits"],
        slopes=Slopes(*(own[f"slopes_{name}"] for name in Slopes._fields)) if is_affine else None,
        decisions=restored(decisions),
        duals=restored(duals),
        dual_rows=own["dual_rows"],
        dual_signs=own["dual_signs"],
    )


def _packed(name: str, arrays: list[NDArray[Any]]) -> Arrays:
    """Arrays with equally many axes, end to end."""
    shapes = np.array([own.shape for own in arrays])
    return {f"{name}/shapes": shapes, f"{name}/numbers": np.concatenate(arrays, axis=None)}


def _unpacked(name: str, arrays: Arrays) -> list[NDArray[Any]]:
    shapes = arrays[f"{name}/shapes"]
    pieces = np.split(arrays[f"{name}/numbers"], np.cumsum(shapes.prod(axis=1))[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes.tolist(), strict=True)]
