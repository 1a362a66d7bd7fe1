"""A run's end in words."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from rph._compiled import CompiledProblem
from rph._frontends.custom import CustomSource
from rph._solvers.finish.messages import LOCAL, WHY, local_failure, proved, unfinished
from rph._solvers.forms.derived import as_written
from rph._solvers.loop.settings import Settings
from rph._warnings import conflict_message

if TYPE_CHECKING:
    from rph._core import _Report

_NO_POLICY = "x holds the scenarios' averages, which may break a constraint"


def describe(
    problem: CompiledProblem, report: _Report, settings: Settings, now: dict[str, Any]
) -> str:
    status, scenario = report["status"], report["scenario"]
    title = "" if scenario is None else as_written(problem).title(scenario)
    why = "" if isinstance(problem.source, CustomSource) else f"; {WHY}"
    match status:
        case "optimal":
            return proved(now["gap"])
        case "infeasible" if scenario is None:
            return conflict_message(as_written(problem)) + why
        case "infeasible":
            return f"{title} is infeasible by itself{why or '; check its data'}"
        case "unbounded" if scenario is None:
            return "the objective improves without end as the shared variables move; bound them"
        case "unbounded":
            return f"{title} is unbounded in its own variables; bound them"
        case "converged":
            return _converged(report, now)
    if now["passes"] == 0:
        return f"{settings.describe_end(status)} before the first pass"
    end = settings.describe_end(status)
    if status == "stalled" and scenario is not None:
        end = f"{title} could not be solved, so look in it for extreme numbers"
    found = unfinished(end, now["passes"], now["incumbent"], now["bound"], now["gap"])
    if not math.isfinite(now["incumbent"]):
        found += f": {_NO_POLICY}, and NaN for what is unknown"
    return found + ("; mu='auto' may do better" if settings.mu and status == "pass_limit" else "")


def describe_nonconvex(report: _Report, settings: Settings, now: dict[str, Any]) -> str:
    status, scenario = report["status"], report["scenario"]
    if status in ("infeasible", "unbounded"):
        return local_failure(status, "the problem" if scenario is None else f"scenario {scenario}")
    if now["passes"] == 0:
        return f"{settings.describe_end(status)} before the first pass"
    found = "the policy is feasible" if report["is_feasible"] else _NO_POLICY
    if status == "converged":
        return f"the residuals meet tol and {found}; {LOCAL}"
    hint = "; a small fixed mu may settle it" if status == "stalled" else ""
    return f"{settings.describe_end(status)}; {found}; {LOCAL}{hint}"


def _converged(report: _Report, now: dict[str, Any]) -> str:
    missing = []
    if not report["found_bound"]:
        near = " within tol" if math.isfinite(now["bound"]) else ""
        missing.append(f"no finite bound{near} could be had")
    if not report["is_feasible"]:
        near = " within tol" * math.isfinite(now["incumbent"])
        missing.append(f"no exactly feasible policy{near} could be had ({_NO_POLICY} slightly)")
    if not missing:
        missing.append(f"the bound and the best feasible policy stay {now['gap']:.2g} apart")
    return f"the residuals meet tol, but {' and '.join(missing)}"
