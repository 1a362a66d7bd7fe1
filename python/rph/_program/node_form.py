"""The extensive form laid out node by node, for a solver that makes use of the tree.

Unlike `assemble`, it never lists a node's rows for each of its scenarios, and it also shares the
unlisted columns that a node decides.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rph._program.extensive_form import ExtensiveForm, listed_columns, row_places, with_columns
from rph._program.family import Cone, Family, Part
from rph._program.flat import INFINITE, FlatProgram
from rph._program.layout import Layout
from rph._program.scaling import Scaling, natural_scaling
from rph._program.stages import Stages
from rph._types import Bools, Floats, Ints

_SAMPLE = 1000
"""About so many scenarios decide the scale factors."""


def stages_of(families: list[Family], widths: Ints, nodes: Ints) -> list[Stages]:
    """As `assemble_by_nodes` needs them."""
    is_alike = len({family.structure.reported for family in families}) == 1
    return [Stages.of(family, widths, nodes, is_alike) for family in families]


def assemble_by_nodes(
    families: list[Family],
    stages: list[Stages],
    layout: Layout,
    weights: Floats,
    nodes: Ints,
    tells_rows: bool = False,
) -> tuple[ExtensiveForm, Scaling]:
    """Of all the tree's scenarios, with any coupling rows. Only with `tells_rows` does the form
    know where their rows went. Its scale factors are those of a typical scenario in each family."""
    from scipy.sparse import vstack

    widths = layout.widths
    columns, column_stages = _columns(families, stages, widths, nodes)
    width, scenarios = len(column_stages), np.arange(len(nodes))
    listed, column_scales = np.empty((len(nodes), widths.sum()), dtype=np.int64), np.ones(width)
    typical = [natural_scaling(typical_program(family)) for family in families]
    for family, table, scaling in zip(families, columns, typical, strict=True):
        listed[family.scenarios] = table[:, family.structure.listed]
        column_scales[table] = scaling.columns

    blocks = [_rows(families[0], scenarios[:0], scenarios[:1], columns[0], width)]
    row_scales, cones = [column_scales[listed[0, layout.coupled]]], list[Cone]()
    places, count = row_places(families) if tells_rows else ([], 0)
    kept, height = np.empty(count, dtype=np.int64), 0
    for is_conic in False, True:
        for k, (family, own, table, scaling) in enumerate(
            zip(families, stages, columns, typical, strict=True)
        ):
            structure = family.structure
            is_wanted = (np.arange(structure.rows) >= structure.linear_rows) == is_conic
            heads = np.unique(structure.heads[structure.linear_rows :])
            for _, rows, firsts, node in _by_stage(family, own.rows, is_wanted, nodes):
                if tells_rows:
                    kept[places[k][:, rows]] = (
                        height + len(rows) * node[:, None] + np.arange(len(rows))
                    )
                height += len(rows) * len(firsts)
                blocks.append(_rows(family, rows, firsts, table, width))
                row_scales.append(np.tile(scaling.rows[rows], len(firsts)))
                each = [structure.cones[k] for k in np.flatnonzero(np.isin(heads, rows))]
                cones += each * len(firsts)
    matrices, *vectors = zip(*blocks, strict=True)
    matrix, (lower, upper, is_bound) = vstack(matrices, "csr"), map(np.concatenate, vectors)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    program = with_columns(
        families, columns, weights, column_stages, matrix, lower, upper, tuple(cones), is_bound
    )
    form = ExtensiveForm(program, families, columns, listed, scenarios, kept)
    form = form.with_coupling(layout, weights)
    return form, Scaling.of(program, np.concatenate(row_scales), column_scales)


def _columns(
    families: list[Family], stages: list[Stages], widths: Ints, nodes: Ints
) -> tuple[list[Ints], Ints]:
    """For each family, members by columns: the place in the form. Then each place's stage."""
    counts = {family.structure.reported for family in families}
    shared = np.r_[widths[:-1], widths[-1] - (counts.pop() if len(counts) == 1 else 0)]
    (places, depths), tables = listed_columns(np.arange(len(nodes)), shared, nodes), []
    # Where each scenario ends in a node of its own, that node holds all that is its own.
    deepest = len(widths) - (len(np.unique(nodes[:, -1])) == len(nodes))
    for family, own in zip(families, stages, strict=True):
        structure, listed = family.structure, family.structure.listed[: shared.sum()]
        table = np.empty((len(family.scenarios), structure.columns), dtype=np.int64)
        is_own = np.ones(structure.columns, dtype=bool)
        table[:, listed], is_own[listed] = places[family.scenarios], False
        for stage, chosen, firsts, node in _by_stage(family, own.columns, is_own, nodes):
            table[:, chosen] = len(depths) + len(chosen) * node[:, None] + np.arange(len(chosen))
            depths = np.r_[depths, np.full(len(firsts) * len(chosen), min(stage, deepest))]
        tables.append(table)
    return tables, depths


def typical_program(family: Family) -> FlatProgram:
    """Each number that varies is at the geometric mean of its sizes, apart from 0 and infinity."""
    sample, numbers = family.values[:: len(family.values) // _SAMPLE + 1], family.numbers(0)
    counts = (abs(sample) < INFINITE) & (sample != 0)
    logs = np.log(abs(sample), np.zeros_like(sample), where=counts).sum(axis=0)
    means = np.exp(logs / counts.sum(axis=0).clip(min=1))
    signed = np.copysign(means, np.where(counts, sample, 0.0).sum(axis=0))
    numbers[family.positions] = np.where(counts.any(axis=0), signed, numbers[family.positions])
    return FlatProgram.of(family.structure, numbers).normalised()


def _by_stage(
    family: Family, stages: Ints, is_wanted: Bools, nodes: Ints
) -> Iterator[tuple[int, Ints, Ints, Ints]]:
    """Each stage with its wanted rows or columns, the first member in each of its nodes, and each
    member's node."""
    paths = np.c_[nodes[family.scenarios], family.scenarios]
    for stage in np.flatnonzero(np.bincount(stages[is_wanted])).tolist():
        _, firsts, node = np.unique(paths[:, stage], return_index=True, return_inverse=True)
        yield stage, np.flatnonzero(is_wanted & (stages == stage)), firsts, node


def _rows(
    family: Family, rows: Ints, members: Ints, columns: Ints, width: int
) -> tuple[Any, Floats, Floats, Bools]:
    """These rows of each of these members: their matrix, their sides, and which are bounds."""
    from scipy.sparse import csc_array, csr_array

    structure, (indptr, indices) = family.structure, family.structure.matrix
    shape = structure.rows, structure.columns
    own = csc_array((np.arange(len(indices)), indices, indptr), shape).tocsr()[rows]

    def read(part: Part, places: Ints) -> Floats:
        return family.read(structure.spans[part].start + places, members).ravel()

    lengths = np.tile(np.diff(own.indptr), len(members))
    places, starts = columns[members][:, own.indices].ravel(), np.r_[0, np.cumsum(lengths)]
    index = np.int32 if max(width, len(places)) < 2**31 else np.int64
    arrays = read("matrix", own.data), places.astype(index), starts.astype(index)
    matrix = csr_array(arrays, (len(lengths), width))
    return matrix, read("row_lower", rows), read("row_upper", rows), lengths <= 1
