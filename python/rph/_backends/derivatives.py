"""From a CVXPY model to a smooth program, through CVXPY's automatic differentiation."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import SOC, Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.reductions.dnlp2smooth.dnlp2smooth import Dnlp2Smooth
from cvxpy.reductions.solvers.nlp_solvers.nlp_solver import Bounds, Oracles

from rph._backends.cvxpy import cone_entries, linear_constraints
from rph._errors import ModelError
from rph._frontends.subproblem import variable_of
from rph._program.flat import FlatProgram
from rph._program.nonlinear import Nonlinear
from rph._types import Ints

_PLAIN = {"nonneg", "nonpos", "pos", "neg", "bounds"}


def differentiate(cost: Any, constraints: list[Any], listed: list[Any]) -> tuple[Nonlinear, Ints]:
    """The program that minimises `cost`, and the columns of the `listed` variables or slices."""
    model = cp.Problem(cp.Minimize(cost), [_comparison(item) for item in constraints])
    owners = [variable_of(item) for item in listed if item.size]
    for variable in model.variables() + owners:
        _prepare(variable)
    if not model.is_dnlp():
        raise ModelError(
            "the model is neither convex by CVXPY's DCP rules nor smooth by its DNLP rules, so no "
            "oracle takes it; use abs, max and the like only in a convex way"
        )
    try:
        with np.errstate(all="ignore"):
            model = Dnlp2Smooth().apply(model)[0]
        known = {variable.id for variable in model.variables()}
        unused = sum(0 * cp.sum(variable) for variable in owners if variable.id not in known)
        bounds = Bounds(cp.Problem(cp.Minimize(model.objective.expr + unused), model.constraints))
        functions = Oracles(bounds.new_problem, verbose=False)
    except (NotImplementedError, ValueError) as error:
        raise ModelError(
            f"CVXPY cannot differentiate the model for IPOPT ({error}); write that part with "
            "other functions"
        ) from error
    variables = bounds.new_problem.variables()
    ends = np.cumsum([variable.size for variable in variables])
    columns = {
        variable.id: np.arange(end - variable.size, end).reshape(variable.shape, order="F")
        for variable, end in zip(variables, ends, strict=True)
    }
    places = np.concatenate([np.ravel(_select(item, columns)) for item in listed if item.size])
    if len(set(places.tolist())) < len(places):
        raise ModelError("a variable's entry is listed twice; list each in one stage, once")
    guess = np.clip(np.nan_to_num(bounds.x0, posinf=1, neginf=-1), bounds.lb, bounds.ub)
    program = Nonlinear(functions, bounds.lb, bounds.ub, bounds.cl, bounds.cu, guess)
    return program, places.astype(np.int64)


def smoothed(program: FlatProgram) -> tuple[Nonlinear, Ints]:
    """A program with cones, which become smooth inequalities."""
    x = cp.Variable(len(program.cost), bounds=[program.lower, program.upper])
    constraints = [row[0] for row in linear_constraints(program, x)]
    for cone, v in cone_entries(program, x):
        match cone.kind:
            case "soc":
                constraints.append(cp.norm(v[1:], 2) <= v[0])
            case "exp":
                constraints.append(v[:1] + cp.rel_entr(v[1:2], v[2:]) <= 0)
            case "pow":
                mean = cp.multiply(v[:1] ** cone.exponent, v[1:2] ** (1 - cone.exponent))
                constraints += [v[2:] <= mean, -v[2:] <= mean]
            case "psd":
                raise ModelError('IPOPT cannot take semidefinite constraints; use oracle="auto"')
    cost = program.cost @ x
    if program.hessian.nnz:
        cost += cp.quad_form(x, program.hessian / 2, assume_PSD=True)
    return differentiate(cost, constraints, [x])


def _comparison(constraint: Any) -> Any:
    """The constraint as ==, <= or >=. CVXPY's nonlinear path silently ignores any other kind."""
    kind = type(constraint)
    if kind in (Equality, Inequality):
        return constraint
    first = constraint.args[0]
    if kind in (Zero, NonNeg, NonPos):
        return first == 0 if kind is Zero else first >= 0 if kind is NonNeg else first <= 0
    if kind is SOC and first.size == 1:
        return cp.norm(cp.vec(constraint.args[1], order="F"), 2) <= first
    raise ModelError(
        f"IPOPT cannot take a {kind.__name__} constraint, and no other oracle takes a model that "
        "is not convex by CVXPY's DCP rules; write it with ==, <= and >="
    )


def _prepare(variable: Any) -> None:
    """Refuse what IPOPT would ignore, and give the variable a value to start from."""
    for name, value in variable.attributes.items():
        if name not in _PLAIN and value is not None and value is not False:
            raise ModelError(
                f"the variable {variable.name()} is declared {name}, which IPOPT cannot keep to, "
                "and no other oracle takes a model that is not convex by CVXPY's DCP rules; "
                "make the model convex, or the variable plain"
            )
    if variable.value is None:
        lower, upper = (np.broadcast_to(side, variable.shape) for side in variable.get_bounds())
        room = np.minimum((upper - lower) / 2, 1)
        # Zero is often a stationary point, from which IPOPT would never move.
        spread = 0.01 * (1 + np.modf(0.618 * np.arange(variable.size))[0]).reshape(variable.shape)
        with np.errstate(invalid="ignore"):
            inside = np.clip(spread, lower + room, upper - room)
            variable.save_value(np.where(upper - lower < 1e6, (lower + upper) / 2, inside))


def _select(expression: Any, columns: dict[int, Any]) -> Any:
    if isinstance(expression, cp.Variable):
        return columns[expression.id]
    return expression.numeric([_select(expression.args[0], columns)])
