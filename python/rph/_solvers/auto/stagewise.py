"""`rph.solve` on a stage-wise problem: SDDP, and for integers the whole tree if that is small."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rph import _core
from rph._graph.paths import Paths, all_paths, horizon
from rph._graph.problem import StagewiseProblem
from rph._graph.program import GraphProgram
from rph._policy.policy import Policy
from rph._program.family import Family
from rph._results.result import Result
from rph._solvers.loop.resume import CheckpointFile
from rph._solvers.parameters import SMALL_TREE, TREE_SECONDS
from rph._solvers.sddp.report import Report
from rph._solvers.sddp.solver import SDDPSolver
from rph._stats import Stats, log
from rph._types import Floats


def solve_stagewise(
    problem: StagewiseProblem, options: dict[str, Any], solve: Callable[..., Result]
) -> Policy:
    """SDDP comes first in any case, since the tree has decisions only for its own states."""
    solver, stats = SDDPSolver(**options), Stats()
    settings = solver._settings
    try:
        with stats.phase("compile"):
            program = problem._compile(lambda: stats.elapsed >= settings.max_time)
    except KeyboardInterrupt:
        return Report(problem, settings, stats, []).empty("interrupted")
    if not (program and _is_small(program)):
        return solver._run(problem, stats)
    left = settings.max_time - stats.elapsed
    enough = min(left / 2, TREE_SECONDS[_has_binary_states(program)])
    policy = solver._run(problem, stats, stats.elapsed + enough)
    if policy.status not in ("stalled", "converged", "time_limit"):
        return policy
    if (left := settings.max_time - stats.elapsed) <= 0:
        return policy
    log.info("chose the whole tree, since the cuts for its integers left a gap")
    seconds = left if solver.tol or solver.max_time else TREE_SECONDS[1]
    with stats.phase("tree"):
        result = solve(
            problem.to_tree(),
            tol=settings.tol / 2,
            max_time=None if math.isinf(seconds) else seconds,
            **{name: getattr(solver, name) for name in ("threads", "seed", "progress")},
        )
        policy = _with_tree(policy, result, program, settings.tol, settings.threads)
    if policy.status == "time_limit" and not solver.max_time:
        policy = replace(policy, status="stalled")
    policy = replace(policy, seconds=stats.elapsed, stats=policy.stats | stats.summary())
    if settings.checkpoint and policy._cuts:
        CheckpointFile(settings.checkpoint).write(policy.save)
    return policy


def _has_binary_states(program: GraphProgram) -> bool:
    """Cuts can then close the gap by themselves."""

    def is_binary(family: Family) -> bool:
        count = len(program.initial)
        own = family.structure.listed[count : 2 * count]
        widths = family.part("upper")[:, own] - family.part("lower")[:, own]
        return bool((family.structure.integer[own] & (widths <= 1)).all())

    stages = enumerate(program.stages)
    return all(is_binary(own.family) for place, own in stages if program.graph._after(place))


def _is_small(program: GraphProgram) -> bool:
    """Whether it has integers, and few of them and few entries in its whole tree."""
    shapes = [stage.family.structure for stage in program.stages]
    if not any(own.integer.any() for own in shapes) or program.graph._is_cyclic:
        return False
    if any(cone.kind != "soc" for own in shapes for cone in own.cones):
        return False
    sizes = np.array([(own.integer.sum(), 10 + len(own.matrix.indices)) for own in shapes])
    total = sum(count * sizes[place] for ways in horizon(program) for place, count in ways.items())
    return bool(np.all(total <= np.array(SMALL_TREE)))


def _with_tree(
    policy: Policy, result: Result, program: GraphProgram, tol: float, threads: int
) -> Policy:
    """The better of the two policies, and of the two bounds."""
    sign, unit = program.sign, program.sign * program.cost_unit
    if result.status == "infeasible":
        far, text = sign * math.inf, f"on the whole tree, {result.message}"
        numbers: dict[str, Any] = {
            "objective": far,
            "bound": far,
            "error": math.inf,
            "gap": math.inf,
        }
        return replace(policy, status="infeasible", message=text, _cuts=None, **numbers)
    if policy._cuts and math.isfinite(result.objective):
        cuts = replace(policy._cuts, plans=_plans(program, all_paths(program), result))
        value = unit * cuts.exact_value(policy._measure, threads)
        if sign * value < sign * policy.objective + policy.error:
            policy = replace(
                policy, objective=value, error=0.0, _cuts=cuts, method=str(result.method)
            )
    bound = min(
        max(sign * policy.bound, sign * result.bound), sign * policy.objective + policy.error
    )
    zero = _core.objective_noise(0.0, program.cost_unit, tol)
    gap = _core.relative_gap(sign * policy.objective + policy.error, bound, zero)
    is_limit = result.status in ("time_limit", "interrupted")
    status = (
        "optimal" if gap <= tol and not policy.error else result.status if is_limit else "stalled"
    )
    message = f"the whole tree was solved too, and the gap is {gap:.2g}"
    if status != "optimal":
        message = f"the cuts left a gap of {gap:.2g}, and on the whole tree: {result.message}"
    return replace(policy, status=status, message=message, bound=sign * bound, gap=gap)


def _plans(program: GraphProgram, paths: Paths, result: Result) -> Floats:
    """As in `Cuts`. Where two nodes of the tree meet at a state, the likelier comes first."""
    count, widths = len(program.initial), result._layout.widths
    starts = (np.cumsum(widths) - widths)[len(widths) - paths.nodes.shape[1] :]
    before, blocks, chances = np.tile(program.start, (len(paths.nodes), 1)), [], []
    for step, start in enumerate(starts.tolist()):
        after = result.x[:, start : start + count] / program.state_units
        _, firsts, node = np.unique(paths.labels[:, step], return_index=True, return_inverse=True)
        blocks.append(np.c_[paths.nodes[:, step], paths.outcomes[:, step], before, after][firsts])
        chances.append(np.bincount(node, paths.probabilities))
        before = after
    plans = np.vstack(blocks)[np.argsort(-np.concatenate(chances), kind="stable")]
    goes_on = [place >= 0 and bool(program.graph._after(int(place))) for place in plans[:, 0]]
    return np.asarray(plans[np.array(goes_on)])
