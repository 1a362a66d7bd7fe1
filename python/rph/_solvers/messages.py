"""What every solver says of a nonconvex model, about which nothing is proved."""

LOCAL = "the model may be nonconvex, so the answer is local and has no bound"


def local_failure(status: str, subject: str) -> str:
    if status == "unbounded":
        return f"{subject} seems unbounded: IPOPT's local search diverged; bound its variables"
    return (
        f"{subject} is locally infeasible: IPOPT found no feasible point from several starts, "
        "which proves nothing in a nonconvex model; check the constraints, or set the variables' "
        ".value to a better start"
    )
