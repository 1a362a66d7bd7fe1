"""Seeded random trees with linear or quadratic programs, feasible and bounded by construction."""

import cvxpy as cp
import numpy as np
from reference import solved

import rph
from rph._frontends.base import ArraySource
from rph._program.family import Family, Pattern, Structure
from rph._program.layout import Layout

KINDS = ["linear", "quadratic", "degenerate", "badly scaled", "no complete recourse"]


def random_tree(rng, most=9):
    """Uneven, and with the scenarios in no particular order."""
    scenarios, stages = rng.integers(2, most + 1), rng.integers(2, 5)
    values = rng.integers(0, 2, (scenarios, stages))
    values[:, 0], values[:, -1] = 0, np.arange(scenarios)
    return rph.ScenarioTree.from_paths(values, rng.dirichlet(np.full(scenarios, 2.0)))


def random_problem(kind, seed, most=9):
    """The problem, and its optimum by CVXPY."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    tree = random_tree(rng, most)
    nodes, widths = tree._nodes, rng.integers(1, 5, tree.num_stages)
    stage_of = np.repeat(np.arange(tree.num_stages), widths)
    row_stage = np.repeat(np.arange(tree.num_stages), rng.integers(1, 4, tree.num_stages))
    n, m = len(stage_of), len(row_stage)
    whole = kind == "degenerate"

    def adapted(stages, low, high):
        """A number for each scenario and column, equal among scenarios that share its node."""
        draws = rng.uniform(low, high, (nodes.max() + 1, len(stages)))
        return (draws.round() if whole else draws)[nodes[:, stages], np.arange(len(stages))]

    matrix = rng.integers(-1, 3, (m, n)).astype(float) if whole else rng.normal(size=(m, n))
    matrix *= (stage_of <= row_stage[:, None]) & (rng.random((m, n)) < 0.7)
    if whole:
        matrix[-1] = matrix[rng.integers(m)]
    value = adapted(stage_of, 0, 3) @ matrix.T
    sense = rng.integers(0, 4, m)
    row_lower = np.where(sense == 1, -np.inf, value - (sense > 0) * adapted(row_stage, 0, 1))
    row_upper = np.where(sense == 2, np.inf, value + (sense > 0) * adapted(row_stage, 0, 1))
    cost, upper = adapted(stage_of, -2, 2), np.full(n, 5.0)
    if kind != "no complete recourse":
        matrix = np.c_[matrix, np.eye(m), -np.eye(m)]
        cost = np.c_[cost, np.full((len(tree), 2 * m), 10.0)]
        upper = np.r_[upper, np.full(2 * m, np.inf)]
    columns = len(upper)
    root = rng.normal(size=(2, columns)) * (np.arange(columns) < n) * (kind == "quadratic")

    def assemble(column_unit, row_unit):
        a = matrix * column_unit / row_unit[:, None]
        p = np.triu(root.T @ root) * np.outer(column_unit, column_unit)
        patterns = [Pattern.of(*np.nonzero(dense.T)[::-1], columns)[0] for dense in (a, p)]
        structure = Structure(m, *patterns, np.zeros(columns, bool), np.arange(n))
        table = [
            structure.pack(
                {
                    "cost": cost[s] * column_unit,
                    "constant": np.ones(1),
                    "hessian": p.T[p.T != 0],
                    "matrix": a.T[a.T != 0],
                    "row_lower": row_lower[s] / row_unit,
                    "row_upper": row_upper[s] / row_unit,
                    "lower": np.zeros(columns),
                    "upper": upper / column_unit,
                }
            )
            for s in range(len(tree))
        ]
        positions = np.flatnonzero((table != table[0]).any(axis=0))
        values = np.array(table)[:, positions]
        family = Family(structure, table[0], np.arange(len(tree)), positions, values)
        layout = Layout(tuple((("x", (int(width),)),) for width in widths))
        return rph.Problem._of(tree, ArraySource(layout, [family]))

    x = cp.Variable((len(tree), columns), bounds=[0, np.tile(upper, (len(tree), 1))])
    rows = x @ matrix.T
    rules = [rows[np.isfinite(row_lower)] >= row_lower[np.isfinite(row_lower)]]
    rules += [rows[np.isfinite(row_upper)] <= row_upper[np.isfinite(row_upper)]]
    first = np.argmax(nodes[:, None, stage_of] == nodes[None, :, stage_of], axis=1)
    rules += [x[:, :n] == x[first, np.arange(n)]]
    costs = 1 + cp.sum(cp.multiply(cost, x), axis=1)
    costs += cp.sum(cp.square(x @ root.T), axis=1) / 2 if root.any() else 0
    optimum = solved(cp.Minimize(tree.probabilities @ costs), [own for own in rules if own.size])
    if kind != "badly scaled":
        return assemble(np.ones(columns), np.ones(m)), optimum
    return assemble(10 ** rng.uniform(-6, 6, columns), 10 ** rng.uniform(-6, 6, m)), optimum
