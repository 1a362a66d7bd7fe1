"""The excesses of a policy. That of a convex constraint is only bounded below by its row, and a
solver leaves it too large wherever that costs nothing."""

from dataclasses import replace

import numpy as np

from rph._backends.deadline import Deadline
from rph._backends.direct import solve_auxiliary, solve_program
from rph._backends.interior import obstacle
from rph._backends.parameters import ROW_TOLERANCE
from rph._compiled import CompiledProblem
from rph._program.across import spans
from rph._program.extensive_form import assemble
from rph._program.family import Family
from rph._program.flat import FlatProgram, components
from rph._program.node_form import typical_program
from rph._program.scaling import natural_scaling, ordinary_cost
from rph._solvers.forms.derived import as_written
from rph._solvers.parameters import EXCESS_PRICE, EXCESS_SIZE, EXCESS_TOL
from rph._types import Bools, Floats, Ints

_LEAST_SHARE, _EVEN = 1e-30, 1e-2
"""Coefficients whose mean is at least the second share of the largest count as even."""


def exact_excesses(
    problem: CompiledProblem, x: Floats, excess: Floats, deadline: Deadline
) -> Floats:
    """Scenarios by excesses: the least that the unlisted variables allow at no more cost, with the
    listed ones at `x`. Where that cannot be found, they stay as they are given."""
    excess, families = excess.copy(), list(problem.families)
    while families:
        family = families.pop()
        if (is_loose := ~_is_defined_exactly(family)).any():
            own = x[scenarios := family.scenarios], excess[scenarios]
            if (least := _least(family, *own, is_loose, deadline)) is not None:
                excess[np.ix_(scenarios, is_loose)] = np.minimum(least, own[1][:, is_loose])
            elif len(scenarios) > 1 and not deadline.stopped:
                # One scenario's extreme numbers must not spoil the others' values.
                families += map(family.select, np.array_split(scenarios, 2))
    return excess


def noise_of(problem: CompiledProblem) -> Floats:
    """For each excess, the size that a solver does not tell from 0."""
    family = problem.families[0]
    scales = natural_scaling(typical_program(family)).columns
    return ROW_TOLERANCE[0] * scales[family.structure.excess]


def shares_in_means(coupled: CompiledProblem) -> Floats:
    """For each coupling row, the share of its variable's scale factor by which to judge its mean.
    That is 1, unless scenarios that count for little in the mean have far the largest numbers."""
    plain = as_written(coupled).risk_neutral
    if not (across := plain.layout.across):
        return np.ones(len(coupled.layout.coupling))
    sizes = np.zeros((len(plain.tree), sum(own.size for own in across)))
    for family in plain.families:
        structure = family.structure
        (row, column), rows = structure.matrix.coordinates(), structure.defining_rows
        elements = np.full(structure.rows, -1)
        elements[rows] = np.arange(len(rows))
        entries = np.flatnonzero((elements[row] >= 0) & ~np.isin(column, structure.excess))
        values = abs(family.read(structure.spans["matrix"].start + entries))
        sums = np.zeros((len(values), len(rows)))
        np.add.at(sums.T, elements[row[entries]], values.T)
        sizes[family.scenarios] = sums
    largest = sizes.max(axis=0)
    ratios = np.divide(
        plain.tree.probabilities @ sizes, largest, np.ones_like(largest), where=largest > 0
    )
    parts = zip(across, spans([own.size for own in across]), strict=True)
    shares = [np.ones(1) if own.kind == "chance" else ratios[span] for own, span in parts]
    return np.asarray(np.concatenate(shares).clip(_LEAST_SHARE, _EVEN) / _EVEN)


def _is_defined_exactly(family: Family) -> Bools:
    rows, spans = family.structure.defining_rows, family.structure.spans
    lower, upper = (family.read(spans[side].start + rows) for side in ("row_lower", "row_upper"))
    return np.asarray((lower == upper).all(axis=0))


def _least(
    family: Family, x: Floats, excess: Floats, is_loose: Bools, deadline: Deadline
) -> Floats | None:
    """Of the loose ones. Only the rows that reach those through unlisted columns are solved."""
    structure, count = family.structure, len(family.scenarios)
    alone = replace(family, scenarios=np.arange(count))
    form = assemble([alone], np.array([x.shape[1]]), np.ones(count), None)
    whole, places = form.program, form.columns[0][:, structure.excess]
    typical = typical_program(family)
    scales = natural_scaling(typical).columns
    units = scales[structure.excess]
    point, is_listed = np.zeros(len(whole.cost)), np.zeros(len(whole.cost), dtype=bool)
    point[form.listed], is_listed[form.listed] = x, True
    parts = _parts(whole, is_listed)
    of_columns, of_rows = np.split(parts, [len(point)])
    is_wanted = np.isin(parts, of_columns[places[:, is_loose]])
    has_cost = np.isin(of_columns, of_columns[(whole.cost != 0) | (whole.hessian.diagonal() != 0)])
    # Where an excess competes with a cost, it must not rise, and it only breaks ties.
    cost, upper, competes = whole.cost.copy(), whole.upper.copy(), has_cost[places]
    weights = ordinary_cost(typical, scales) / units * np.where(competes, EXCESS_PRICE, 1.0)
    cost[places] = weights * is_loose
    upper[places] = np.where(competes, excess + ROW_TOLERANCE[0] * (units + abs(excess)), np.inf)
    is_free = is_wanted[: len(point)] & ~is_listed
    heads = whole.linear_rows + np.cumsum([0, *(cone.rows for cone in whole.cones)])[:-1]
    kept = is_wanted[len(of_columns) : len(of_columns) + len(of_rows)]
    cones = tuple(cone for cone, head in zip(whole.cones, heads, strict=True) if kept[head])
    wanted = replace(whole.with_rows(kept), cost=cost, upper=upper, cones=cones)
    # The gap is taken of the excesses' usual sizes, since their sum may be 0 or huge.
    size = float((cost[places] * (excess + EXCESS_SIZE * units)).sum())
    program = replace(wanted.with_held(~is_free, point)[0], constant=-size)
    if (found := _solved(program, deadline)) is None:
        return None
    point[is_free] = found
    return _by_rows(whole, point, places[:, is_loose])


def _solved(program: FlatProgram, deadline: Deadline) -> Floats | None:
    """With cones the finer gap is often out of reach, and is worth only a few attempts."""
    finer, enough = EXCESS_TOL
    if not program.cones or obstacle(
        (own.kind for own in program.cones), bool(program.integer.any())
    ):
        return solve_auxiliary(program, deadline, tol=enough if program.cones else finer).x
    answer = solve_program(program, oracle="interior", tol=finer, deadline=deadline)
    return (answer if answer.gap <= enough else solve_auxiliary(program, deadline, tol=enough)).x


def _parts(program: FlatProgram, is_held: Bools) -> Ints:
    """The connected component of each column and then each row, without the held columns."""
    entries, squares, width = program.matrix.tocoo(), program.hessian.tocoo(), len(is_held)
    lengths = np.array([cone.rows for cone in program.cones], dtype=np.int64)
    first = width + program.linear_rows
    heads = np.repeat(first + np.cumsum(lengths) - lengths, lengths)
    is_open, is_curved = ~is_held[entries.col], ~(is_held[squares.row] | is_held[squares.col])
    tails = np.r_[entries.col[is_open], squares.row[is_curved], heads]
    ends = np.r_[
        width + entries.row[is_open], squares.col[is_curved], first + np.arange(len(heads))
    ]
    return components(tails, ends, width + len(program.row_lower))


def _by_rows(program: FlatProgram, point: Floats, columns: Ints) -> Floats:
    """The values of these excesses at which their rows are tight."""
    own = program.matrix.tocsc()[:, columns.ravel()]
    rows, entries = own.indices, own.data
    sides = np.where(entries < 0, program.row_upper[rows], program.row_lower[rows])
    slack = (sides - program.matrix[rows] @ point) / entries
    return np.asarray(point[columns] + slack.reshape(columns.shape))
