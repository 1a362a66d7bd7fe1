"""A run's end in words."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from rph._problem import Problem
from rph._results.data import Status
from rph._solvers.hedging.settings import Settings
from rph._solvers.messages import LOCAL, local_failure
from rph._warnings import conflict_message

if TYPE_CHECKING:
    from rph._core import _Report

_NO_POLICY = "x holds the scenarios' averages, which may break a constraint"


def limit(status: Status, settings: Settings) -> str:
    if status == "time_limit":
        return f"stopped at max_time = {settings.max_time:g} s"
    if status == "pass_limit":
        return f"stopped at max_passes = {settings.max_passes}"
    return "no more progress" if status == "stalled" else "interrupted"


def describe(problem: Problem, report: _Report, settings: Settings, now: dict[str, Any]) -> str:
    status, scenario = report["status"], report["scenario"]
    match status:
        case "optimal":
            return f"the policy is feasible, and a bound proves it within {now['gap']:.2g}"
        case "infeasible" if scenario is None:
            return conflict_message(problem)
        case "infeasible":
            return f"scenario {scenario} is infeasible by itself; check its data and constraints"
        case "unbounded" if scenario is None:
            return "the objective improves without end as the shared variables move; bound them"
        case "unbounded":
            return f"scenario {scenario} is unbounded in its own variables; bound them"
        case "converged":
            return _converged(report, now)
    if now["passes"] == 0:
        return f"{limit(status, settings)} before the first pass"
    if not math.isfinite(now["incumbent"]):
        found = f"no feasible policy was found yet: {_NO_POLICY}, and NaN for what is unknown"
    elif not math.isfinite(now["bound"]):
        found = "the policy is feasible, but there is no finite bound yet"
    else:
        found = f"the policy is feasible, with gap {now['gap']:.2g}"
    hint = "; mu='auto' may do better" if settings.mu and status == "pass_limit" else ""
    return f"{limit(status, settings)}; {found}{hint}"


def describe_nonconvex(report: _Report, settings: Settings, now: dict[str, Any]) -> str:
    status, scenario = report["status"], report["scenario"]
    if status in ("infeasible", "unbounded"):
        return local_failure(status, "the problem" if scenario is None else f"scenario {scenario}")
    if now["passes"] == 0:
        return f"{limit(status, settings)} before the first pass"
    found = "the policy is feasible" if report["is_feasible"] else _NO_POLICY
    if status == "converged":
        return f"the residuals meet tol and {found}; {LOCAL}"
    hint = "; a small fixed mu may settle it" if status == "stalled" else ""
    return f"{limit(status, settings)}; {found}; {LOCAL}{hint}"


def _converged(report: _Report, now: dict[str, Any]) -> str:
    missing = []
    if not report["found_bound"]:
        near = " within tol" if math.isfinite(now["bound"]) else ""
        missing.append(f"no finite bound{near} could be had")
    if not report["found_policy"] and not report["is_feasible"]:
        missing.append(f"no exactly feasible policy could be had ({_NO_POLICY} slightly)")
    if not missing:
        missing.append(f"the bound and the best feasible policy stay {now['gap']:.2g} apart")
    return f"the residuals meet tol, but {' and '.join(missing)}"
