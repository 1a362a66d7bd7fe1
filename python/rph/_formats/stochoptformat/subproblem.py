"""One subproblem: its MathOptFormat model, its states and its random variables."""

from typing import NamedTuple

from rph._formats.json_item import Item
from rph._formats.model import Affine, Column, StageModel
from rph._formats.stochoptformat.constraints import add_constraint
from rph._formats.stochoptformat.functions import VARIABLE, Functions, bare_variable, kind_of
from rph._frontends.smps.text import shown
from rph._program.quadratic import is_semidefinite

KEYS = "state_variables", "random_variables", "subproblem"
_SIGNS = {"min": 1.0, "max": -1.0, "feasibility": 0.0}


class Subproblem(NamedTuple):
    model: StageModel
    sense: Item
    has_objective: bool
    """Whether its sense matters."""


def read_subproblem(item: Item, states: dict[str, float]) -> Subproblem:
    source, model = item["subproblem"], StageModel()
    if isinstance((version := source.get("version", None)).value, dict):
        version["major"].whole(0, 1)
    functions = Functions(model, _variables(model, source, item.get("random_variables", [])))
    sides = _state_names(item["state_variables"], states)
    incoming = {name.text() for name in sides[0]}
    constraints = [
        (own, own.get("name", "").text() or f"constraint{index}")
        for index, own in enumerate(source["constraints"])
        if not _is_placeholder(own, functions, incoming)
    ]
    for own, name in constraints:
        add_constraint(model, functions, own, name)
    taken: set[int] = set()
    model.incoming, model.outgoing = (
        [_state_column(model, functions, name, taken) for name in side] for side in sides
    )
    sense = (objective := source["objective"])["sense"]
    if not (sign := sense.look_up(_SIGNS, "min, max or feasibility")):
        return Subproblem(model, sense, False)
    scalar = functions.scalar(objective["function"])
    model.costs, model.constant, model.hessian = scalar.entries, scalar.constant, scalar.hessian
    if model.hessian and not is_semidefinite(model.hessian, sign):
        raise objective.error(
            f"the objective is not {'convex' if sign > 0 else 'concave'}; a variable may be "
            "multiplied by a random variable, but otherwise only in a semidefinite form"
        )
    numbers = [model.constant, *(own for _, own in model.costs)]
    is_zero = not model.hessian and not any(own.constant or own.slopes for own in numbers)
    return Subproblem(model, sense, not is_zero)


def _variables(model: StageModel, source: Item, random: Item) -> dict[str, int | Affine]:
    declared: dict[str, Item] = {}
    for own in source["variables"]:
        if declared.setdefault(name := own["name"].text(), own) is not own:
            raise own.error(f"there are two variables called {shown(name)}; rename one")
    for own in random:
        own.look_up(declared, VARIABLE)
        model.parameter(own.text())
    return {
        name: model.parameter(name) if name in model.parameters else model.add(Column(name))
        for name in declared
    }


def _state_names(item: Item, states: dict[str, float]) -> list[list[Item]]:
    """The incoming variables' and the outgoing ones', in the root's order."""
    for name, own in item.members():
        if name not in states:
            raise own.error("the root has no such state; give its initial value there")
    return [[item[name][side] for name in states] for side in ("in", "out")]


def _is_placeholder(constraint: Item, functions: Functions, incoming: set[str]) -> bool:
    """Whether it fixes a variable whose value the node sets anew. Notes any other fixed one."""
    kind, name = kind_of(constraint["set"]), bare_variable(constraint["function"])
    if name is None or kind not in ("EqualTo", "Parameter"):
        return False
    variable, value = (
        name.look_up(functions.variables, VARIABLE),
        constraint["set"]["value"].number(),
    )
    if not isinstance(variable, int) or (kind == "Parameter" and name.value in incoming):
        return True
    functions.fixed[variable] = value
    return False


def _state_column(model: StageModel, functions: Functions, name: Item, taken: set[int]) -> int:
    """Each side of each state needs a column of its own, even if it is random or is another."""
    scalar = functions.variable(name)
    if (column := scalar.column) is None or column in taken:
        is_integer = column is not None and model.columns[column].is_integer
        copy = Column(f"<{name.value}>", is_integer=is_integer)
        column = model.add_equal(copy, scalar.entries, scalar.constant)
    taken.add(column)
    return column
