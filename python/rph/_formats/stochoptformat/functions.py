"""MathOptFormat's functions, once the random variables are numbers."""

from __future__ import annotations

from dataclasses import dataclass, field

from rph._formats.json_item import Item
from rph._formats.model import ONE, Affine, Entries, StageModel, total
from rph._frontends.smps.text import shown
from rph._program.quadratic import Triangle

VARIABLE = "one of the subproblem's variables"
_SCALARS = "Variable", "SingleVariable", "ScalarAffineFunction", "ScalarQuadraticFunction"
_VECTORS = "VectorOfVariables", "VectorAffineFunction", "VectorQuadraticFunction"


def kind_of(item: Item) -> str:
    """Of a function or a set. Before version 0.5 its key was `head`."""
    return item["head" if "head" in item and "type" not in item else "type"].text()


def bare_variable(function: Item) -> Item | None:
    """The name, if the function is one variable."""
    if kind_of(function) not in _SCALARS[:2]:
        return None
    return function["variable" if "variable" in function else "name"]


@dataclass(slots=True)
class Scalar:
    """`x @ squares @ x / 2`, plus the entries and the constants."""

    entries: Entries = field(default_factory=list)
    constants: list[Affine] = field(default_factory=list)
    squares: Triangle = field(default_factory=dict)
    column: int | None = None
    """If the file gives it as a variable, and not as a sum."""

    @property
    def constant(self) -> Affine:
        return total(self.constants)

    @property
    def hessian(self) -> Triangle:
        return {pair: value for pair, value in self.squares.items() if value}


class Functions:
    def __init__(self, model: StageModel, variables: dict[str, int | Affine]) -> None:
        """A variable is a column, or a number if it is random."""
        self._model, self.variables = model, variables
        self.fixed: dict[int, float] = {}
        """The columns that count as numbers in a product."""

    def scalar(self, function: Item) -> Scalar:
        if (name := bare_variable(function)) is not None:
            return self.variable(name)
        kind = _checked_kind(function, _SCALARS)
        result = Scalar(constants=[Affine(function["constant"].number())])
        is_affine = kind == "ScalarAffineFunction"
        for term in function["terms" if is_affine else "affine_terms"]:
            self._add_affine(result, term)
        for term in () if is_affine else function["quadratic_terms"]:
            self._add_quadratic(result, term)
        return result

    def vector(self, function: Item) -> list[Scalar]:
        if (kind := _checked_kind(function, _VECTORS)) == "VectorOfVariables":
            return [self.variable(name) for name in function["variables"]]
        rows = [Scalar(constants=[Affine(own.number())]) for own in function["constants"]]

        def row_of(term: Item) -> Scalar:
            return rows[term["output_index"].whole(1, len(rows)) - 1]

        is_affine = kind == "VectorAffineFunction"
        for term in function["terms" if is_affine else "affine_terms"]:
            self._add_affine(row_of(term), term["scalar_term"])
        for term in () if is_affine else function["quadratic_terms"]:
            self._add_quadratic(row_of(term), term["scalar_term"])
        return rows

    def variable(self, name: Item) -> Scalar:
        variable = name.look_up(self.variables, VARIABLE)
        result = Scalar(column=variable if isinstance(variable, int) else None)
        self._add(result, variable, ONE)
        return result

    def _add(self, scalar: Scalar, variable: int | Affine, factor: Affine) -> None:
        if isinstance(variable, int):
            scalar.entries.append((variable, factor))
        else:
            scalar.constants.append(self._model.product(variable, factor))

    def _add_affine(self, scalar: Scalar, term: Item) -> None:
        variable = term["variable"].look_up(self.variables, VARIABLE)
        self._add(scalar, variable, Affine(term["coefficient"].number()))

    def _add_quadratic(self, scalar: Scalar, term: Item) -> None:
        """The term is an entry of Q in x'Qx / 2, and stands for its mirror image too."""
        names, value = (term["variable_1"], term["variable_2"]), term["coefficient"].number()
        left, right = (self._in_product(name) for name in names)
        factor = value / 2 if names[0].value == names[1].value else value
        if not isinstance(left, int):
            self._add(scalar, right, left.scaled(factor))
        elif not isinstance(right, int):
            self._add(scalar, left, right.scaled(factor))
        else:
            pair = min(left, right), max(left, right)
            scalar.squares[pair] = scalar.squares.get(pair, 0.0) + value

    def _in_product(self, name: Item) -> int | Affine:
        variable = name.look_up(self.variables, VARIABLE)
        if isinstance(variable, int) and variable in self.fixed:
            return Affine(self.fixed[variable])
        return variable


def _checked_kind(function: Item, wanted: tuple[str, ...]) -> str:
    if (kind := kind_of(function)) in wanted:
        return kind
    if kind in _SCALARS + _VECTORS:
        raise function.error(
            f"expected a {'scalar' if wanted is _SCALARS else 'vector'} function, but found {kind}"
        )
    raise function.error(
        f"the function {shown(kind)} is not supported; use affine and quadratic ones, and cones"
    )
