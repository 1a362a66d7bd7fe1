"""Describe a problem in SMPS, StochOptFormat or MSPFormat without solving it."""

import argparse
import math
import sys
from collections import Counter
from typing import Any

import numpy as np

from rph._cli import stagewise_info
from rph._cli.arguments import add_common, is_model, is_network
from rph._cli.inputs import is_json, json_files, read_json_files
from rph._cli.printing import print_json, print_table
from rph._errors import ModelError
from rph._frontends.smps.entries import Entry
from rph._frontends.smps.factors import Continuous
from rph._frontends.smps.outcomes import Inherit
from rph._frontends.smps.reader import SmpsModel, count_text

_INHERIT_NOTE = """
note: --inherit parent and --inherit core give different problems; this is --inherit {inherit}.
The outcome on line {inherit_line} of the stoch file is the first to omit an entry that its parent
changes. By the standard it keeps the parent's value, but some programs mean the core file's."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_common(parser, "a stem, folder or .smps file")


def run(arguments: argparse.Namespace) -> int:
    if is_model(arguments.core):
        raise ModelError(f"{arguments.core} is a Python model; make SMPS files with `rph convert`")
    if is_network(arguments.core):
        raise ModelError(f"{arguments.core} is a PyPSA network; make SMPS files with `rph convert`")
    if is_json(arguments.core):
        report = stagewise_info.describe(read_json_files(files := json_files(arguments)), files)
        (print_json if arguments.json else stagewise_info.print_summary)(report)
        return 0
    model = SmpsModel.read(arguments.core, arguments.time, arguments.stoch, arguments.inherit)
    report = _describe(model, arguments.inherit)
    if not arguments.json:
        _print_summary(report)
        return 0
    count = report["scenarios"]
    report["log10_scenarios"] = None if count is None else math.log10(count)
    report["scenarios"] = _in_range(count)
    for period in report["periods"]:
        period["nodes"] = _in_range(period["nodes"])
    print_json(report)
    return 0


def _in_range(count: int | None) -> int | None:
    """Most JSON readers hold numbers as floats."""
    return count if count is None or count < sys.float_info.max else None


def _describe(model: SmpsModel, inherit: Inherit) -> dict[str, Any]:
    core, periods, names = model.core, model.periods, list(model.core.rows)
    constraints = np.array(core.senses) != "N"
    rows = np.bincount(periods.of_row[constraints], minlength=model.stages)
    return {
        "files": dict(zip(("core", "time", "stoch"), map(str, model.paths), strict=True)),
        "sense": "maximize" if core.maximize else "minimize",
        "stages": model.stages,
        "scenarios": model.scenarios,
        "needs_sampling": model.needs_sampling and not model.prefers_stages,
        "stagewise": model.is_stagewise,
        "solved_stagewise": model.prefers_stages,
        "rows": int(constraints.sum()),
        "columns": len(core.columns),
        "integer_columns": len(core.integer),
        "semicontinuous_columns": len(core.semicontinuous),
        "nonzeros": sum(core.senses[row] != "N" for (row, _), v in core.matrix.items() if v),
        "quadratic_terms": len(core.hessian),
        "random_entries": dict(Counter(_kind(entry, core.objective) for entry in model.entries)),
        "chance_constraints": [
            {"name": own.name, "probability": own.probability, "rows": [names[k] for k in own.rows]}
            for own in model.chance_rows
        ],
        "inherit": inherit,
        "inherit_matters": model.inherit_line is not None,
        "inherit_line": model.inherit_line,
        "periods": [
            {
                "name": name,
                "rows": int(rows[stage]),
                "columns": int(model.layout.widths[stage]),
                "nodes": nodes,
            }
            for (name, stage), nodes in zip(periods.stages.items(), _nodes(model), strict=True)
        ],
    }


def _kind(entry: Entry, objective: int) -> str:
    if entry.row == objective:
        return "cost"
    return "bound" if entry.row < 0 else entry.kind


def _nodes(model: SmpsModel) -> list[int | None]:
    """The tree's width at each stage, from the factors alone; None is infinite."""
    splits: list[list[tuple[int, int]]] = [[] for _ in range(model.stages)]
    infinite = model.stages
    for factor in model.factors:
        if isinstance(factor, Continuous):
            infinite = min(infinite, factor.stage)
            continue
        before = 1
        for stage, labels in factor.labels.items():
            splits[stage].append((before, before := int(labels.max()) + 1))
    widths: list[int | None] = []
    width = 1
    for stage, pairs in enumerate(splits):
        for before, after in pairs:
            width = width // before * after
        widths.append(width if stage < infinite else None)
    return widths


def _count(count: int | None) -> str:
    return "infinitely many" if count is None else count_text(count)


def _print_summary(report: dict[str, Any]) -> None:
    size = "{rows:,} rows, {columns:,} columns, {nonzeros:,} nonzeros".format_map(report)
    for key in ("integer_columns", "semicontinuous_columns", "quadratic_terms"):
        if report[key]:
            size += f", {report[key]:,} {key.replace('_', ' ')}"
    advice = " (too many to list: solve with --sample N)" if report["needs_sampling"] else ""
    if report["solved_stagewise"]:
        advice = " (too many to list: rph solve goes stage by stage, by SDDP)"
    random = ", ".join(f"{count:,} {kind}" for kind, count in report["random_entries"].items())
    print_table(
        [
            *report["files"].items(),
            ("sense", report["sense"]),
            ("stages", str(report["stages"])),
            ("scenarios", _count(report["scenarios"]) + advice),
            ("stage-wise", "yes: --method sddp takes it" if report["stagewise"] else "no"),
            ("each scenario", size),
            ("random entries", random or "none"),
        ]
    )
    print()
    table = [("stage", "period", "rows", "columns", "nodes")]
    for stage, period in enumerate(report["periods"]):
        rows, columns, nodes = (_count(period[key]) for key in ("rows", "columns", "nodes"))
        table.append((str(stage), period["name"], rows, columns, nodes))
    print_table(table)
    if across := report["chance_constraints"]:
        print()
        lines = [(c["name"], f"{c['probability']:.10g}", _count(len(c["rows"]))) for c in across]
        print_table([("chance constraint", "probability", "rows"), *lines])
    if report["inherit_matters"]:
        print(_INHERIT_NOTE.format_map(report))
