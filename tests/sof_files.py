"""StochOptFormat documents to edit, and their optima from an extensive form in plain CVXPY."""

import json

import cvxpy as cp
import numpy as np


def variable(name):
    return {"type": "Variable", "name": name}


def function(constant=0, products=(), **terms):
    """`products` has `(first, second, coefficient)`, as the file is to have them."""
    affine = [{"variable": name, "coefficient": value} for name, value in terms.items()]
    if not products:
        return {"type": "ScalarAffineFunction", "terms": affine, "constant": constant}
    quadratic = [{"variable_1": a, "variable_2": b, "coefficient": c} for a, b, c in products]
    return {
        "type": "ScalarQuadraticFunction",
        "affine_terms": affine,
        "quadratic_terms": quadratic,
        "constant": constant,
    }


def vector(*rows):
    def terms(*keys):
        return [
            {"output_index": index, "scalar_term": term}
            for index, row in enumerate(rows, 1)
            for key in keys
            for term in row.get(key, [])
        ]

    own = {"constants": [row["constant"] for row in rows]}
    if not (quadratic := terms("quadratic_terms")):
        return own | {"type": "VectorAffineFunction", "terms": terms("terms")}
    own |= {"affine_terms": terms("terms", "affine_terms"), "quadratic_terms": quadratic}
    return own | {"type": "VectorQuadraticFunction"}


def within(left, kind, **numbers):
    left = variable(left) if isinstance(left, str) else left
    return {"function": left, "set": {"type": kind, **numbers}}


def shop(objective=None, *constraints, sense="min"):
    """Three stages that buy at a random price to meet a random demand. `y` and `z` are spare."""
    rules = [
        within(function(stock=1, before=-1, buy=-1, demand=1), "EqualTo", value=0),
        within("stock", "Interval", lower=0, upper=6),
        within("buy", "GreaterThan", lower=0),
    ]
    names = "before", "stock", "buy", "y", "z", "demand", "price"
    objective = objective or function(0, [("price", "buy", 1)], stock=0.1)
    outcomes = [
        {"probability": 0.25, "support": {"demand": 2, "price": 1}},
        {"probability": 0.75, "support": {"price": 3, "demand": 4.5}},
    ]
    node = {"subproblem": "shop", "realizations": outcomes}
    document = {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"stock": 1}, "successors": {"a": 1}},
        "nodes": {
            "c": node,
            "a": node | {"successors": {"b": 1}},
            "b": node | {"successors": {"c": 0.9}},
        },
        "subproblems": {
            "shop": {
                "state_variables": {"stock": {"in": "before", "out": "stock"}},
                "random_variables": ["demand", "price"],
                "subproblem": {
                    "version": {"major": 1, "minor": 2},
                    "variables": [{"name": name} for name in names],
                    "objective": {"sense": sense, "function": objective},
                    "constraints": [*rules, *constraints],
                },
            }
        },
    }
    return json.loads(json.dumps(document))


def saved(document, path):
    path.write_text(json.dumps(document))
    return path


def _scalar(own, values):
    if own["type"] == "Variable":
        return values[own["name"]]
    terms = own.get("terms", own.get("affine_terms"))
    result = own["constant"] + sum(t["coefficient"] * values[t["variable"]] for t in terms)
    names, form = list(values), np.zeros((len(values), len(values)))
    for term in own.get("quadratic_terms", []):
        a, b = term["variable_1"], term["variable_2"]
        weight = term["coefficient"] / (2 if a == b else 1)
        if isinstance(values[a], cp.Variable) and isinstance(values[b], cp.Variable):
            form[names.index(a), names.index(b)] += weight
        else:
            result = result + weight * values[a] * values[b]
    if len(used := np.flatnonzero((form + form.T).any(axis=0))):
        x = cp.hstack([values[names[k]] for k in used])
        result = result + cp.quad_form(x, (form + form.T)[np.ix_(used, used)] / 2)
    return result


def _vector(own, values):
    if own["type"] == "VectorOfVariables":
        return cp.hstack([values[name] for name in own["variables"]])
    rows = [function(constant) | {"quadratic_terms": []} for constant in own["constants"]]
    for key in "terms", "affine_terms", "quadratic_terms":
        for term in own.get(key, []):
            rows[term["output_index"] - 1][key.removeprefix("affine_")].append(term["scalar_term"])
    return cp.hstack([_scalar(row, values) for row in rows])


def _rules(constraint, values):
    own, kind = constraint["set"], constraint["set"]["type"]
    is_vector = constraint["function"]["type"].startswith("Vector")
    f = (_vector if is_vector else _scalar)(constraint["function"], values) + cp.Constant(0)
    match kind:
        case "Integer" | "ZeroOne":
            return [f == cp.Variable(**{"integer" if kind == "Integer" else "boolean": True})]
        case "Nonnegatives" | "Nonpositives" | "Zeros":
            return [{"Nonnegatives": f >= 0, "Nonpositives": f <= 0, "Zeros": f == 0}[kind]]
        case "SecondOrderCone":
            return [cp.norm(f[1:]) <= f[0]]
        case "RotatedSecondOrderCone":
            return [cp.quad_over_lin(f[2:], f[0]) <= 2 * f[1]]
        case "ExponentialCone":
            return [cp.rel_entr(f[1], f[2]) <= -f[0]]
        case "PowerCone":
            return [cp.PowCone3D(f[0], f[1], f[2], own["exponent"])]
        case "PositiveSemidefiniteConeTriangle":
            matrix = cp.Variable((own["side_dimension"],) * 2, PSD=True)
            return [matrix[np.tril_indices(own["side_dimension"])] == f]
        case "EqualTo":
            return [f == own["value"]]
    assert kind in ("LessThan", "GreaterThan", "Interval", "HyperRectangle")
    below = [f >= np.array(own["lower"])] if "lower" in own else []
    return below + ([f <= np.array(own["upper"])] if "upper" in own else [])


def optimum(document):
    """Of a document of version 1.0 without cycles."""
    rules, senses = [], set()

    def after(parent, state):
        value = 0
        for name, chance in parent.get("successors", {}).items():
            node = document["nodes"][name]
            shared = document["subproblems"][node["subproblem"]]
            model, pairs = shared["subproblem"], shared["state_variables"]
            senses.add(model["objective"]["sense"])
            for outcome in node.get("realizations") or [{"probability": 1, "support": {}}]:
                values = {own["name"]: cp.Variable() for own in model["variables"]}
                values |= {key: cp.Constant(own) for key, own in outcome["support"].items()}
                rules.extend(values[pairs[key]["in"]] == own for key, own in state.items())
                rules.extend(rule for own in model["constraints"] for rule in _rules(own, values))
                rest = after(node, {key: values[own["out"]] for key, own in pairs.items()})
                cost = _scalar(model["objective"]["function"], values)
                value = value + chance * outcome["probability"] * (cost + rest)
        return value

    total = after(document["root"], document["root"]["state_variables"])
    whole = cp.Problem((cp.Maximize if senses == {"max"} else cp.Minimize)(total), rules)
    if whole.is_lp():
        return whole.solve(
            cp.SCIPY, scipy_options={"mip_rel_gap": 1e-9} if whole.is_mixed_integer() else {}
        )
    return whole.solve(cp.CLARABEL)
