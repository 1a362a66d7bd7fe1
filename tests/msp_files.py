"""Random problems in MSPFormat, and their optima from an extensive form in scipy."""

import json
import math

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp


def declared(name, stage, obj=0, lb=0, ub="inf", kind="CONTINUOUS"):
    lists = {
        key: own if isinstance(own, list) else [own]
        for key, own in (("obj", obj), ("lb", lb), ("ub", ub))
    }
    return {"name": name, "stage": stage, **lists, "type": kind}


def constraint(kind, rhs, *terms):
    lhs = [{"name": name, "stage": stage, "coefficient": [own]} for name, stage, own in terms]
    return {"name": "", "type": kind, "lhs": lhs, "rhs": rhs if isinstance(rhs, list) else [rhs]}


def saved(problem, lattice, folder):
    (folder / "shop.lattice.json").write_text(json.dumps(lattice))
    (path := folder / "shop.problem.json").write_text(json.dumps(problem))
    return path


def shop(stages=4, lag=2):
    """An order arrives `lag` stages later, and what is lacking is bought at a random price."""
    variables, rules = [], []
    for t in range(stages):
        variables += [declared("order", t, 1, ub=9), declared("stock", t, 0.1)]
        variables.append(declared("spot", t, [{"ADD": "price"}, {"MUL": 2}]))
        terms = [("stock", t, -1), ("spot", t, 1)] + [("stock", t - 1, 1)] * (t >= 1)
        rules.append(constraint("EQ", "demand", *terms, *[("order", t - lag, 1)] * (t >= lag)))
    return {"version": "MSMLP 1.1", "maximize": False, "variables": variables, "constraints": rules}


def dense(stages=4, width=3):
    """Of independent outcomes."""
    chances = np.arange(1, width + 1) / (width * (width + 1) / 2)
    return {
        f"{t}.{k}": {
            "stage": t,
            "state": {"demand": 2 + 3 * k, "price": 1 + k % 2},
            "successors": {f"{t + 1}.{j}": p for j, p in enumerate(chances) if t + 1 < stages},
        }
        for t in range(stages)
        for k in range(width)
    }


def random_files(seed):
    """With lags, names that come and go, and successors that are equal, alike or different."""
    rng = np.random.default_rng(seed)
    stages, sign, recurs = int(rng.integers(1, 6)), int(rng.choice([1, -1])), rng.random() < 0.5

    def number(low, high):
        value = round(rng.uniform(low, high), 1)
        forms = [
            value,
            value,
            [{"MUL": "a"}, {"MUL": value}],
            [{"ADD": "b"}, {"ADD": -1}, {"MUL": 0.1}, {"ADD": [value]}],
            [{"ADD": [{"ADD": "a"}, {"ADD": 0.1}]}, {"MUL": [{"ADD": "b"}, {"MUL": value}]}],
        ]
        return forms[rng.integers(len(forms))]

    variables, rules, known = [], [], []
    for t in range(stages):
        for k in range(rng.integers(1, 4)):
            kind = (
                rng.choice(["CONTINUOUS", "INTEGER", "BINARY"]) if seed % 4 == 3 else "CONTINUOUS"
            )
            known.append(own := (f"x{k}" if recurs else f"x{t}_{k}", t))
            variables.append(declared(*own, number(-3, 3), number(-2, -1), number(2, 6), str(kind)))
        for k in range(rng.integers(1, 3)):
            variables += [declared(f"{side}{k}", t, 4 * sign) for side in ("over", "under")]
            terms = [(*known[j], number(-2, 2)) for j in rng.integers(len(known), size=4)]
            terms += [(f"over{k}", t, -1), (f"under{k}", t, 1)]
            rules.append(constraint(str(rng.choice(["EQ", "LEQ", "GEQ"])), number(-3, 3), *terms))
    widths, nodes = [*rng.integers(1, 4, stages), 0], []
    for t in range(stages):
        rows = rng.dirichlet(np.ones(widths[t + 1]), 2) if widths[t + 1] else np.zeros((2, 0))
        if widths[t + 1] == 3:
            rows[1] = [*rows[0, :2] / 2, (1 + rows[0, 2]) / 2] if seed % 2 else [0, 0, 1]
        for k in range(widths[t]):
            successors = {f"{t + 1}.{j}": p for j, p in enumerate(rows[rng.integers(2)])}
            state = dict(zip("ab", rng.uniform(0.5, 1.5, 2).round(1), strict=True))
            nodes.append((f"{t}.{k}", {"successors": successors, "state": state, "stage": t}))
    problem = {"maximize": sign < 0, "variables": variables, "constraints": rules}
    return problem, dict(nodes[k] for k in rng.permutation(len(nodes)))


def _value(own, state):
    if isinstance(own, str):
        return math.inf if own == "inf" else state[own]
    if not isinstance(own, list):
        return own
    if not isinstance(own[0], dict):
        return _value(own[0], state)
    value = 0 if "ADD" in own[0] else 1
    for step in own:
        ((word, operand),) = step.items()
        value = value + _value(operand, state) if word == "ADD" else value * _value(operand, state)
    return value


def optimum(problem, lattice):
    columns, rows = [], []

    def visit(node, chance, places):
        state, stage = node["state"], node["stage"]
        for own in (own for own in problem["variables"] if own["stage"] == stage):
            places = places | {(own["name"], stage): len(columns)}
            cost, low, high = (_value(own[key], state) for key in ("obj", "lb", "ub"))
            if own["type"] == "BINARY":
                low, high = max(low, 0), min(high, 1)
            if own["type"] != "CONTINUOUS":
                low, high = np.ceil(low - 1e-9), np.floor(high + 1e-9)
            columns.append((chance * cost, low, high, own["type"] != "CONTINUOUS"))
        for own in problem["constraints"]:
            if max(term["stage"] for term in own["lhs"]) == stage:
                terms = [
                    (places[term["name"], term["stage"]], _value(term["coefficient"], state))
                    for term in own["lhs"]
                ]
                side, kind = _value(own["rhs"], state), own["type"]
                rows.append(
                    (terms, -np.inf if kind == "LEQ" else side, np.inf if kind == "GEQ" else side)
                )
        for child, p in node["successors"].items():
            if p:
                visit(lattice[child], chance * p, places)

    first = [node for node in lattice.values() if node["stage"] == 0]
    for node in first:
        visit(node, 1 / len(first), {})
    cost, lower, upper, integer = np.array(columns).T
    matrix, sign = np.zeros((len(rows), len(columns))), -1 if problem["maximize"] else 1
    for row, (terms, _, _) in enumerate(rows):
        for column, value in terms:
            matrix[row, column] += value
    rules = LinearConstraint(matrix, [own[1] for own in rows], [own[2] for own in rows])
    options = {"mip_rel_gap": 1e-9}
    found = milp(
        sign * cost,
        integrality=integer,
        bounds=Bounds(lower, upper),
        constraints=rules,
        options=options,
    )
    # That answer may miss its rows by 1e-6, which the linear program at its integers does not.
    held = Bounds(*(np.where(integer, found.x.round(), side) for side in (lower, upper)))
    return sign * milp(sign * cost, bounds=held, constraints=rules).fun
