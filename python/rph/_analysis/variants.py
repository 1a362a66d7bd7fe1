"""Problems made from another's arrays: with foresight, at the mean, and with a decision fixed."""

import numpy as np

from rph._compiled import CompiledProblem
from rph._errors import ModelError
from rph._frontends.base import ArraySource
from rph._program.family import Family, Structure, renumbered, select
from rph._program.implied import with_own_implied_bounds
from rph._program.layout import Layout
from rph._program.merging import widened
from rph._tree.tree import ScenarioTree
from rph._types import Bools, Floats, Ints

SLACK = 1e-6
"""By this share a given decision may miss a constraint, as a solver's own answers do."""

_OWN_MEAN = "solve your own mean-value model, and give its decision to rph.evaluate"


def with_foresight(problem: CompiledProblem) -> CompiledProblem:
    """The scenarios that can happen, each deciding everything alone, without any risk measure."""
    plain, weights = problem.risk_neutral, problem.tree.probabilities
    layout, kept = plain.layout, np.flatnonzero(weights)
    families = renumbered(plain.families, kept)
    late = Layout(((), (("x", (layout.size,)),)), layout.maximize)
    tree = ScenarioTree.from_branching([len(kept)], weights[kept])
    return CompiledProblem(tree, ArraySource(late, families))


def at_the_mean(problem: CompiledProblem) -> CompiledProblem:
    """One scenario, each of whose coefficients is the mean of the scenarios'."""
    plain, weights = problem.risk_neutral, problem.tree.probabilities
    layout, possible = plain.layout, np.flatnonzero(weights)
    if plain.front_end.is_built_by_workers:
        _check_outlines(plain, possible)
    if plain.front_end.has_merged_atoms:
        plain = CompiledProblem(plain.tree, plain.front_end.in_plain_order(plain.tree))
    families = select(plain.families, possible)
    first = families[0].structure
    for family in families:
        own = family.structure
        alike = np.array_equal(own.integer, first.integer) and own.cones == first.cones
        alike &= (own.column_names, own.row_names) == (first.column_names, first.row_names)
        if not (alike and own.rows == first.rows and np.array_equal(own.listed, first.listed)):
            raise ModelError(
                f"scenarios {families[0].scenarios[0]} and {family.scenarios[0]} differ in their "
                f"variables or constraints, so they have no mean; {_OWN_MEAN}"
            )
    wide = widened(families)
    structure, means = wide[0].structure, np.array([family.base for family in wide])
    varies = np.zeros(means.shape[1], dtype=bool)
    for mean, family in zip(means, wide, strict=True):
        mean[family.positions] = _mean(family.values, weights[family.scenarios])
        varies[family.positions] = True
    base = _mean(means, np.array([weights[family.scenarios].sum() for family in families]))
    if structure.column_names:
        _check_named_variables(families)
        _check_named_mean(structure, base, varies | (means != means[0]).any(axis=0))
        if (renewed := with_own_implied_bounds(structure, base)) is None:
            raise ModelError(
                "at the mean, a member of an SOSConstraint has no bound; give the members bounds "
                f"of their own, or {_OWN_MEAN}"
            )
        base = renewed
    only = Family(structure, base, np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros((1, 0)))
    tree = ScenarioTree.from_branching([1] * (problem.tree.num_stages - 1))
    return CompiledProblem(tree, ArraySource(layout, [only]))


def _check_outlines(problem: CompiledProblem, scenarios: Ints) -> None:
    """The arrays do not say which variable a column is, so the models are built again."""
    outlines = (problem.front_end.outline(s) for s in scenarios.tolist())
    first = next(outlines)
    for scenario, outline in zip(scenarios[1:], outlines, strict=True):
        if first and outline and (difference := first.difference(outline)):
            raise ModelError(
                f"scenarios {scenarios[0]} and {scenario} differ in {difference}, so they have no "
                f"mean; state the same terms in the same order for each, or {_OWN_MEAN}"
            )


def _check_named_variables(families: list[Family]) -> None:
    """A variable that a scenario lacks or fixes is a fixed column without any coefficient."""
    lacking = []
    for family in families:
        structure, spans = family.structure, family.structure.spans
        lower, upper, cost = (family.read(np.r_[spans[p]]) for p in ("lower", "upper", "cost"))
        lacks = (lower == upper) & (cost == 0)
        columns = structure.matrix.coordinates()[1]
        entries = np.flatnonzero(lacks.any(axis=0)[columns])
        is_zero = family.read(spans["matrix"].start + entries) == 0
        lacks = np.repeat(lacks, max(len(is_zero) // len(lacks), 1), axis=0)
        np.logical_and.at(lacks.T, columns[entries], is_zero.T)
        lacking += [lacks.any(axis=0), lacks.all(axis=0)]
    if (differs := np.any(lacking, axis=0) & ~np.all(lacking, axis=0)).any():
        raise ModelError(
            f"some scenarios lack or fix the variable {structure.column_names[differs.argmax()]!r} "
            f"and others do not, so they have no mean; {_OWN_MEAN}"
        )


def _check_named_mean(structure: Structure, mean: Floats, varies: Bools) -> None:
    """Numbers that are not the user's must not be averaged: those of a cone, and the infinite
    bounds that stand for a row that a scenario lacks."""
    spans, first = structure.spans, structure.linear_rows
    sides = varies[spans["row_lower"]] | varies[spans["row_upper"]]
    is_lost = sides & np.isinf(mean[spans["row_lower"]]) & np.isinf(mean[spans["row_upper"]])
    if is_lost.any():
        cause = f"only some scenarios have the constraint {structure.row_names[is_lost.argmax()]!r}"
    elif sides[first:].any() or varies[spans["matrix"]][structure.matrix.indices >= first].any():
        cause = "the squares in a quadratic constraint, or their sizes, differ between scenarios"
    else:
        return
    raise ModelError(f"{cause}, so they have no mean; {_OWN_MEAN}")


def with_first_stage(
    problem: CompiledProblem, decision: Floats
) -> CompiledProblem | tuple[int, int]:
    """The problem with its first stage fixed, except where the decision is NaN. If the decision
    breaks a bound or integrality, the index of that scalar and a scenario in which it does."""
    plain, families = problem.risk_neutral, []
    decision = decision[given := np.flatnonzero(~np.isnan(decision))]
    for family in plain.families:
        whole = family.structure.integer[family.structure.listed[given]]
        rounded = np.where(whole, decision.round(), decision)
        if (off := abs(rounded - decision) > 10 * SLACK).any():
            return int(given[off.argmax()]), int(family.scenarios[0])
        decision = rounded
    for family in plain.families:
        spans, columns = family.structure.spans, family.structure.listed[given]
        lower, upper = spans["lower"].start + columns, spans["upper"].start + columns
        slack = SLACK * np.maximum(abs(decision), _noise(decision))
        off = (decision + slack < family.read(lower)) | (decision - slack > family.read(upper))
        if off.any():
            member, scalar = np.argwhere(off)[0]
            return int(given[scalar]), int(family.scenarios[member])
        # Rows that hold only fixed variables, and are met, are dropped: rounding could break them.
        rows = _rows_met(family, columns, decision)
        places = np.r_[
            lower, upper, spans["row_lower"].start + rows, spans["row_upper"].start + rows
        ]
        numbers = np.r_[decision, decision, np.repeat([-np.inf, np.inf], len(rows))]
        families.append(family.with_numbers(places, numbers[None]))
        if plain.layout.across:
            # Only without integers can a price, or a scenario's own solve, settle those quickly.
            is_open = family.structure.integer.copy()
            is_open[columns] = False
            families[-1] = families[-1].with_structure(integer=is_open)
    return problem.with_source(
        ArraySource(plain.layout, families, named_rows=plain.front_end.dual_rows)
    )


def _rows_met(family: Family, columns: Ints, decision: Floats) -> Ints:
    """The linear rows that hold only these columns, and that all members meet."""
    structure, spans = family.structure, family.structure.spans
    row, column = structure.matrix.coordinates()
    entries = spans["matrix"].start + np.arange(len(row))
    present = (family.base[entries] != 0) | np.isin(entries, family.positions)
    settled: Bools = np.arange(structure.rows) < structure.rows - sum(
        c.rows for c in structure.cones
    )
    settled[row[present & ~np.isin(column, columns)]] = False
    rows, inside = np.flatnonzero(settled), present & settled[row]

    point = np.zeros(structure.columns)
    point[columns] = decision
    coefficients, factors = family.read(entries[inside]).T, point[column[inside], None]
    activity, size = np.zeros((2, len(rows), coefficients.shape[1]))
    place = np.searchsorted(rows, row[inside])
    np.add.at(activity, place, coefficients * factors)
    np.add.at(size, place, abs(coefficients) * np.maximum(abs(factors), _noise(decision)))
    lower, upper = (family.read(spans[part].start + rows) for part in ("row_lower", "row_upper"))
    met = (lower <= (activity + SLACK * size).T) & (upper >= (activity - SLACK * size).T)
    return np.asarray(rows[met.all(axis=0)])


def _noise(decision: Floats) -> float:
    """The least size that a tolerance is taken relative to, for values near zero."""
    return min(1.0, float(abs(decision).max(initial=0.0)))


def _mean(table: Floats, weights: Floats) -> Floats:
    """Exact where the rows agree, so that a whole bound stays whole."""
    mean = (weights[:, None] / weights.sum() * table).sum(axis=0)
    return np.asarray(np.clip(mean, table.min(axis=0), table.max(axis=0)))
