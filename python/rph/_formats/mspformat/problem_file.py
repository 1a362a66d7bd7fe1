"""The problem file: variables and constraints over all stages."""

import math
from typing import NamedTuple

from rph._formats import limits
from rph._formats.chain import Chain, Variable
from rph._formats.json_item import Item
from rph._formats.model import NO_LOWER, NO_UPPER, ONE, ZERO, Affine, Column, Row, StageModel, total
from rph._frontends.smps.text import shown

_WORDS = {"inf": math.inf, "-inf": -math.inf}
_TYPES = {name: name for name in ("CONTINUOUS", "INTEGER", "BINARY")}
_SIDES = {"EQ": (True, True), "GEQ": (True, False), "LEQ": (False, True)}
"""Whether the right-hand side is a lower bound, and whether it is an upper one."""
_DEEPEST = (limits.MAX_DEPTH - 6) // 2
"""A list of steps is two levels of JSON, and the first lies within five others."""


class ProblemFile(NamedTuple):
    chain: Chain
    maximize: bool


def read_problem(document: Item) -> ProblemFile:
    if "variables" not in document:
        raise document.error(
            "it has no 'variables', so it is not an MSPFormat problem; give the .problem.json "
            "file first, and then its lattice"
        )
    document.only(("version", "name", "maximize", "variables", "constraints"), allows_text=True)
    if type((maximize := document["maximize"]).value) is not bool:
        raise maximize.expected("true or false")
    if not len(declared := document["variables"]):
        raise declared.error("there are no variables")
    chain = Chain(1 + max(map(_stage, declared)))
    variables: dict[tuple[str, int], Variable] = {}
    for item in declared:
        name, stage = item["name"].text(), _stage(item)
        if (name, stage) in variables:
            raise item.error(f"stage {stage} has two variables called {shown(name)}; rename one")
        variables[name, stage] = _add_variable(chain, item, name, stage)
    counts = [0] * len(chain.models)
    for item in document["constraints"]:
        _add_constraint(chain, item, variables, counts)
    return ProblemFile(chain, maximize.value)


def _stage(item: Item) -> int:
    return item["stage"].whole(0, limits.MAX_STAGES - 1)


def _add_variable(chain: Chain, item: Item, name: str, stage: int) -> Variable:
    item.only(("name", "stage", "obj", "lb", "ub", "type"))
    model, kind = chain.models[stage], item["type"].look_up(_TYPES, "CONTINUOUS, INTEGER or BINARY")
    cost, lower, upper = (_coefficient(item[key], model) for key in ("obj", "lb", "ub"))
    variable = chain.add(stage, column := Column(name, lower, upper, kind != "CONTINUOUS"))
    model.costs.append((variable.column, cost))
    if kind == "BINARY" and (lower.slopes or upper.slopes):
        model.rows.append(Row(name, [(variable.column, ONE)], lower, upper))
        column.lower, column.upper = ZERO, ONE
    elif kind == "BINARY":
        column.lower = Affine(max(lower.constant, 0.0))
        column.upper = Affine(min(upper.constant, 1.0))
    return variable


def _add_constraint(
    chain: Chain, item: Item, variables: dict[tuple[str, int], Variable], counts: list[int]
) -> None:
    """It belongs to the stage of its latest variable, whose node gives its random values."""
    terms = []
    for term in item.only(("name", "type", "lhs", "rhs"))["lhs"]:
        key = term.only(("name", "stage", "coefficient"))["name"].text(), _stage(term)
        if key not in variables:
            raise term.error(f"stage {key[1]} has no variable {shown(key[0])}")
        terms.append((variables[key], term["coefficient"]))
    stage = max((variable.stage for variable, _ in terms), default=0)
    model = chain.models[stage]
    entries = [(chain.column(variable, stage), _coefficient(own, model)) for variable, own in terms]
    if (side := _coefficient(item["rhs"], model)).slopes and not terms:
        raise item.error("a constraint without variables has no stage, so it cannot be random")
    is_lower, is_upper = item["type"].look_up(_SIDES, "EQ, LEQ or GEQ")
    name = item.get("name", "").text() or f"constraint{counts[stage]}"
    counts[stage] += 1
    model.rows.append(
        Row(name, entries, side if is_lower else NO_LOWER, side if is_upper else NO_UPPER)
    )


def _coefficient(item: Item, model: StageModel, depth: int = 0) -> Affine:
    """A number, a word for infinity, a random name, or a list of one of those or of steps."""
    value = item.value
    if isinstance(value, str):
        return Affine(_WORDS[value]) if value in _WORDS else model.parameter(value)
    if not isinstance(value, list):
        return Affine(item.limit())
    if depth > _DEEPEST:
        raise item.error(f"the nesting is deeper than the limit of {limits.MAX_DEPTH}")
    if not 0 < len(item) <= limits.MAX_STEPS:
        raise item.expected(f"a number, a name, or up to the limit of {limits.MAX_STEPS:,} steps")
    if len(item) == 1 and not isinstance(value[0], dict):
        return _coefficient(next(iter(item)), model, depth + 1)
    terms: list[Affine] = []
    for step in item:
        if not isinstance(step.value, dict) or list(step.value) not in (["ADD"], ["MUL"]):
            raise step.expected('one step, such as {"ADD": 1} or {"MUL": "price"}')
        ((operation, operand),) = step.members()
        number = _coefficient(operand, model, depth + 1)
        if operation == "MUL" and terms:
            terms = [model.product(total(terms), number)]
        else:
            terms.append(number)
    return total(terms)
