"""IPOPT through cyipopt. Its answers are local."""

import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rph._backends.base import Attempt, Task
from rph._backends.installed import GET_IPOPT
from rph._errors import ModelError
from rph._program.flat import FlatProgram
from rph._program.nonlinear import Functions, Nonlinear
from rph._types import Floats, Ints

_LOCK = threading.Lock()
"""MUMPS, its linear solver, keeps global state."""

_SETTINGS = {
    "sb": "yes",
    "print_level": 0,
    "max_iter": 1000,
    # A function may be undefined just outside a variable's bounds.
    "bound_relax_factor": 0.0,
    "acceptable_tol": 1e-7,
    "acceptable_iter": 5,
    "acceptable_constr_viol_tol": 1e-8,
    "constr_viol_tol": 1e-8,
    "diverging_iterates_tol": 1e15,
}
_WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-8,
    "warm_start_bound_frac": 1e-8,
    "warm_start_slack_bound_push": 1e-8,
    "warm_start_slack_bound_frac": 1e-8,
    "warm_start_mult_bound_push": 1e-8,
    "mu_init": 1e-6,
    "max_iter": 100,
}
_OUTCOMES = {0: "solved", 1: "solved", 2: "infeasible", 4: "unbounded"}
_TINY_STEP = 3


def minimise(program: Nonlinear, task: Task, options: Mapping[str, Any]) -> Attempt:
    """Solves from the task's warm start, and failing that from the program's guess."""
    if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
        return Attempt("infeasible", "a lower bound exceeds an upper bound")
    work = 0.0
    tries = [(None, {"mu_strategy": "adaptive"}), (None, {})]
    for start, settings in [(task.start, _WARM)] * (task.start is not None) + tries:
        attempt = _run(program, task, start, {**_SETTINGS, **settings, **options})
        work += attempt.work
        if attempt.outcome == "solved" or task.stop():
            break
        if start is None and attempt.outcome != "failed":
            break
    return replace(attempt, work=work)


def _run(program: Nonlinear, task: Task, start: Any, settings: dict[str, Any]) -> Attempt:
    try:
        import cyipopt
    except ImportError as error:
        raise ModelError(f"IPOPT cannot be loaded ({error}); {GET_IPOPT}") from None
    callbacks = _Callbacks(program.functions, task)
    sides = (program.lower, program.upper, program.row_lower, program.row_upper)
    x, *multipliers = (program.guess,) if start is None else start
    with _LOCK, np.errstate(all="ignore"):
        solver = cyipopt.Problem(len(x), len(program.row_lower), callbacks, *sides)
        try:
            for name, value in ({"tol": min(task.accuracy, 1e-8)} | settings).items():
                try:
                    solver.add_option(name, value.item() if hasattr(value, "item") else value)
                except TypeError:
                    raise ModelError(
                        f"IPOPT refuses the option {name}={value!r}; check its name, and that a "
                        "real number is a float"
                    ) from None
            x, info = solver.solve(np.clip(x, program.lower, program.upper), *multipliers)
        finally:
            solver.close()
    outcome: Any = _OUTCOMES.get(info["status"], "failed")
    if info["status"] == _TINY_STEP and callbacks.error < 1e-7:
        outcome = "solved"
    message = "IPOPT: " + info["status_msg"].decode().split(".")[0]
    work = (1 + callbacks.iterations) * (3e5 + 2e3 * (len(x) + len(program.row_lower)))
    start = (x, info["mult_g"], info["mult_x_L"], info["mult_x_U"]) if outcome == "solved" else None
    return Attempt(outcome, message, x, -info["mult_g"], start, work)


class _Callbacks:
    """The program's functions with the task's terms."""

    def __init__(self, functions: Functions, task: Task) -> None:
        self._functions, self._task = functions, task
        self._penalised = np.flatnonzero(task.diagonal)
        self._at = b""
        self.jacobianstructure = functions.jacobianstructure
        self.iterations, self.error = 0, np.inf

    def _visit(self, x: Floats) -> None:
        # IPOPT may ask for a derivative at a point other than the one last evaluated.
        if (at := x.tobytes()) != self._at:
            self._at = at
            self._value, self._rows = self._functions.objective(x), self._functions.constraints(x)

    def objective(self, x: Floats) -> float:
        self._visit(x)
        task = self._task
        return float(task.cost_weight * self._value + (task.linear + task.diagonal * x / 2) @ x)

    def gradient(self, x: Floats) -> Floats:
        self._visit(x)
        task = self._task
        return _finite(
            task.cost_weight * self._functions.gradient(x) + task.linear + task.diagonal * x
        )

    def constraints(self, x: Floats) -> Floats:
        self._visit(x)
        return self._rows

    def jacobian(self, x: Floats) -> Floats:
        self._visit(x)
        return _finite(self._functions.jacobian(x))

    def hessian(self, x: Floats, duals: Floats, factor: float) -> Floats:
        self._visit(x)
        own = self._functions.hessian(x, duals, factor * self._task.cost_weight)
        return _finite(np.concatenate([own, factor * self._task.diagonal[self._penalised]]))

    def hessianstructure(self) -> tuple[Ints, Ints]:
        rows, columns = self._functions.hessianstructure()
        return np.concatenate([rows, self._penalised]), np.concatenate([columns, self._penalised])

    def intermediate(
        self, _mode: int, iteration: int, _value: float, primal: float, dual: float, *rest: float
    ) -> bool:
        self.iterations, self.error = iteration, max(primal, dual, rest[0])
        return not self._task.stop()


def _finite(values: Floats) -> Floats:
    """MUMPS may crash on an infinite derivative, such as a square root's at 0."""
    return values if np.isfinite(values).all() else np.nan_to_num(values, posinf=1e20, neginf=-1e20)


class ConvexIpopt:
    """IPOPT as an engine for a compiled program."""

    def __init__(self, program: FlatProgram, options: Mapping[str, Any]) -> None:
        self._options, self._has_cones = options, bool(program.cones)
        if program.cones:
            from rph._backends.derivatives import smoothed

            self._program, self._columns = smoothed(program)
        else:
            self._program, self._columns = Nonlinear.of(program), np.arange(len(program.cost))

    def attempt(self, task: Task) -> Attempt:
        linear, diagonal = np.zeros((2, len(self._program.guess)))
        linear[self._columns], diagonal[self._columns] = task.linear, task.diagonal
        # Equalities and opposed inequalities in linear programs often leave no interior.
        options = {"bound_relax_factor": 0.0 if self._has_cones else 1e-10, **self._options}
        found = minimise(self._program, replace(task, linear=linear, diagonal=diagonal), options)
        x = None if found.x is None else found.x[self._columns]
        return replace(found, x=x, duals=None if self._has_cones else found.duals)
