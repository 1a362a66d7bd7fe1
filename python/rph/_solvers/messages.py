"""An iterative run's end in words."""

from __future__ import annotations

import math
from typing import Any

from rph._results.result import Status
from rph._solvers.settings import Settings

_NO_POLICY = "x holds the scenarios' averages, which may break a constraint"


def limit(status: Status, settings: Settings) -> str:
    if status == "time_limit":
        return f"stopped at max_time = {settings.max_time:g} s"
    if status == "pass_limit":
        return f"stopped at max_passes = {settings.max_passes}"
    return "no more progress" if status == "stalled" else "interrupted"


def describe(
    status: Status,
    verdict: tuple[str, int | None, bool, bool] | None,
    settings: Settings,
    now: dict[str, Any],
    certified: bool,
) -> str:
    scenario = verdict[1] if verdict else None
    match status:
        case "optimal":
            return f"the policy is feasible, and a bound proves it within {now['gap']:.2g}"
        case "infeasible" if scenario is None:
            return (
                "the scenarios conflict: each is feasible alone, but no shared decision suits "
                "them all; add slack variables with a penalty to the later stages"
            )
        case "infeasible":
            return f"scenario {scenario} is infeasible by itself; check its data and constraints"
        case "unbounded" if scenario is None:
            return "the objective improves without end as the shared variables move; bound them"
        case "unbounded":
            return f"scenario {scenario} is unbounded in its own variables; bound them"
        case "converged" if verdict:
            return _converged(*verdict[2:], certified, now)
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


def _converged(bound: bool, policy: bool, certified: bool, now: dict[str, Any]) -> str:
    missing = []
    if not bound:
        near = " within tol" if math.isfinite(now["bound"]) else ""
        missing.append(f"no finite bound{near} could be had")
    if not policy and not certified:
        missing.append(f"no exactly feasible policy could be had ({_NO_POLICY} slightly)")
    if not missing:
        missing.append(f"the bound and the best feasible policy stay {now['gap']:.2g} apart")
    return f"the residuals meet tol, but {' and '.join(missing)}"
