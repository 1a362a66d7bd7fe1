"""What several solvers say at their end."""

import math

LOCAL = "the model may be nonconvex, so the answer is local and has no bound"
WHY = "rph.conflict(problem) names the constraints at fault"


def local_failure(status: str, subject: str) -> str:
    if status == "unbounded":
        return f"{subject} seems unbounded: IPOPT's local search diverged; bound its variables"
    return (
        f"{subject} is locally infeasible: IPOPT found no feasible point from several starts, "
        "which proves nothing in a nonconvex model; check the constraints, or set the variables' "
        ".value to a better start"
    )


def proved(gap: float) -> str:
    return f"the policy is feasible, and a bound proves it within {gap:.2g}"


def unfinished(end: str, passes: int, objective: float, bound: float, gap: float) -> str:
    """`end` says why it stopped."""
    if not math.isfinite(objective):
        return end + ("; no feasible policy was found yet" if passes else " before the first pass")
    if not math.isfinite(bound):
        return f"{end}; the policy is feasible, but there is no finite bound yet"
    return f"{end}; the policy is feasible, with gap {gap:.2g}"
