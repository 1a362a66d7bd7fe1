"""Scenarios of any shapes as one family, since SMPS has one core file for them all."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from rph._errors import ModelError
from rph._export.names import distinct
from rph._program.alignment import aligned, common_names
from rph._program.family import Family, Structure
from rph._program.merging import as_one


def as_one_family(families: list[Family]) -> Family:
    """Of families with names. Rows and columns that few scenarios have share places, renamed."""
    if len(families) == 1:
        return families[0]
    shapes = [family.structure for family in families]
    kinds = np.array([shape.integer[shape.listed] for shape in shapes])
    if (differs := (kinds != kinds[0]).any(axis=0)).any():
        raise ModelError(
            f"{shapes[0].column_names[shapes[0].listed[differs.argmax()]]} is integer in only some "
            "scenarios, which SMPS cannot state; make it integer in all, or use write_mps"
        )
    typed = {pair for shape in shapes for pair in _typed_columns(shape)}
    uses = Counter(name for name, _ in typed)
    columns = {name for name in common_names(s.column_names for s in shapes) if uses[name] == 1}
    rows = set(common_names(shape.row_names for shape in shapes))
    renamed = [
        family.with_structure(
            column_names=_renamed(_typed_columns(shape), columns),
            row_names=_renamed(((name, "row") for name in shape.row_names), rows),
        )
        for family, shape in zip(families, shapes, strict=True)
    ]
    joined = as_one(aligned(renamed, math.inf), math.inf)
    assert joined is not None
    return joined


def _typed_columns(shape: Structure) -> list[tuple[str, str]]:
    kinds = np.where(shape.integer, "integer", "real").tolist()
    return list(zip(shape.column_names, kinds, strict=True))


def _renamed(named: Iterable[tuple[str, str]], kept: set[str]) -> tuple[str, ...]:
    """From each row's or column's name and kind."""
    counts, names = Counter[str](), []
    for name, kind in named:
        counts[kind] += name not in kept
        names.append(name if name in kept else f"other.{kind}{counts[kind]}")
    return tuple(distinct(names))
