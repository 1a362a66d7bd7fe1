"""Following a stage-wise policy, on drawn paths or on given ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rph import _options as checks
from rph._analysis.simulation.history import History
from rph._errors import ModelError
from rph._graph.extensive import union
from rph._graph.paths import MAX_NUMBERS, by_value, drawn_paths, factors, horizon
from rph._graph.problem import StagewiseProblem
from rph._graph.program import GraphProgram, split
from rph._graph.validation import Validation
from rph._policy.policy import Policy
from rph._policy.simulation import StagewiseSimulation
from rph._program.dual_rows import Names
from rph._program.layout import Layout
from rph._program.risk import CVaR
from rph._tree.inputs import is_whole
from rph._tree.tree import ScenarioTree
from rph._types import Floats, Ints


def simulate_policy(
    problem: StagewiseProblem, policy: object, paths: object, options: dict[str, Any]
) -> StagewiseSimulation:
    checks.check_keywords(
        "rph.simulate of a stage-wise problem", options, ("seed", "stages", "threads")
    )
    seed, threads = (
        checks.check_seed(options.get("seed")),
        checks.check_threads(options.get("threads")),
    )
    if not isinstance(policy, Policy):
        raise ModelError(
            f"the policy is a {type(policy).__name__}; give the rph.Policy from rph.solve(problem)"
        )
    validation = _validation(problem, paths) if isinstance(paths, str) else None
    if not (validation or is_whole(paths) or isinstance(paths, Mapping)):
        raise ModelError(
            f"paths is a {type(paths).__name__}; give a number of paths to draw, or a dict from a "
            "parameter's name to values[path, stage, ...]"
        )
    program = problem._program()
    cuts = policy._required().on(program)
    history = History(program, paths) if isinstance(paths, Mapping) else None
    if validation:
        count, longest = validation.nodes.shape
        wanted = options.get("stages")
        stages = longest if wanted is None else checks.check_whole("stages", wanted, 1, longest)
    else:
        count = history.count if history else checks.check_whole("paths", paths, 1)
        stages = _horizon(program, options.get("stages"), history)
    widths = np.array([*(_width(program, place) for place in range(len(program.stages))), 0, 0])
    if count * stages * (4 + int(widths.max())) > MAX_NUMBERS:
        raise ModelError(
            f"{count:,} paths of {stages:,} stages would hold more than {MAX_NUMBERS:,} numbers; "
            "simulate fewer paths at a time, or name fewer decisions"
        )
    if validation:
        nodes, rows = validation.nodes[:, :stages].copy(), validation.rows[:, :stages].copy()
        tables = validation.numbers(program)
    elif history:
        nodes, rows, tables = history.nodes(stages), np.zeros((count, stages), dtype=np.int64), {}
        for place, steps in by_value(nodes.ravel()):
            if place >= 0:
                tables[place] = history.numbers(place, *np.divmod(steps, stages))
                rows.flat[steps] = np.arange(len(steps))
    else:
        nodes, rows = drawn_paths(program, count, stages, seed)
        tables = {place: own.family.values for place, own in enumerate(program.stages)}
    lengths, numbers = cuts.follow(program.initial, nodes, rows, tables, threads)
    is_done = np.arange(stages) < np.array(lengths)[:, None]
    sizes = np.where(is_done, widths[nodes], 0)
    starts = np.where(is_done, np.cumsum(sizes).reshape(sizes.shape) - sizes, -1)
    measure = problem._risk if isinstance(problem._risk, CVaR) else None
    chances = validation.probabilities if validation else None
    return _simulation(program, nodes, starts, numbers, measure, chances)


def _validation(problem: StagewiseProblem, paths: str) -> Validation:
    if paths != "validation":
        raise ModelError(f'paths is {paths!r}; give a number, a dict of values, or "validation"')
    if problem._validation is None:
        raise ModelError(
            "this problem has no validation scenarios, which come from a StochOptFormat file; "
            "give a number of paths to draw, or a dict of values"
        )
    return problem._validation


def _width(program: GraphProgram, place: int) -> int:
    """Of a step's numbers: its cost, its outgoing state, its decisions and its duals."""
    stage = program.stages[place]
    return 1 + len(stage.family.structure.listed) - len(program.initial) + len(stage.dual_rows)


def _horizon(program: GraphProgram, stages: object, history: History | None) -> int:
    whole = None if program.graph._is_cyclic else len(horizon(program))
    if stages is not None:
        limits = [own for own in (whole, history and history.stages) if own]
        return checks.check_whole("stages", stages, 1, min([*limits, MAX_NUMBERS]))
    if history and whole not in (None, history.stages):
        raise ModelError(
            f"paths has {history.stages} stages, and the problem {whole}; give a value for each "
            "stage, the first included, or follow only the first few with stages="
        )
    if not (count := history.stages if history else whole):
        raise ModelError("a cyclic graph has no end; give the horizon as stages=")
    return count


def _simulation(
    program: GraphProgram,
    nodes: Ints,
    starts: Ints,
    numbers: Floats,
    measure: CVaR | None,
    chances: Floats | None,
) -> StagewiseSimulation:
    """`starts` says where each step's numbers begin, or is -1."""
    steps = [[program.stages[k] for k in np.unique(own[own >= 0])] for own in nodes.T]
    listed = [(*program.states, *union(own.decisions for own in step)) for step in steps]
    priced = [union(own.duals for own in step) for step in steps]
    xs, duals = [], []
    for stage, (names, dual_names) in enumerate(zip(listed, priced, strict=True)):
        xs.append(x := _blank(len(nodes), names))
        duals.append(prices := _blank(len(nodes), dual_names))
        for place, paths in by_value(np.where(starts[:, stage] < 0, -1, nodes[:, stage])):
            if place >= 0:
                own = program.stages[place]
                block = numbers[starts[paths, stage, None] + np.arange(1, _width(program, place))]
                columns = _columns(names, (*program.states, *own.decisions))
                x[np.ix_(paths, columns)] = block[:, : len(columns)]
                signed = block[:, len(columns) :] * own.dual_signs
                prices[np.ix_(paths, _columns(dual_names, own.duals))] = signed
    costs = np.append(numbers, np.nan)[starts] * program.sign * program.cost_unit + 0.0
    is_stuck, discounts = (starts < 0) & (nodes >= 0), factors(program, nodes)
    totals = np.nansum(costs * discounts, axis=1)
    tree = ScenarioTree(np.outer(np.arange(len(nodes)), np.arange(len(steps)) > 0), chances)
    tree._draws = np.arange(len(nodes))
    arrays = (own for names in (*listed, *priced) for _, own in names)
    return StagewiseSimulation(
        x=np.hstack(xs) + 0.0,
        scenario_costs=np.where(is_stuck.any(axis=1), program.sign * np.inf, totals),
        _failed_at=np.where(is_stuck.any(axis=1), is_stuck.argmax(axis=1), -1),
        _tree=tree,
        _layout=Layout(tuple(listed), program.maximize),
        _unit_axes=tuple({length for shape in arrays for length in shape}),
        _measure=measure,
        _graph=program.graph,
        _nodes=nodes,
        _stage_costs=costs,
        _discounts=discounts,
        _dual_layout=Layout(tuple(priced)),
        _duals=np.hstack(duals) + 0.0,
    )


def _blank(paths: int, names: Names) -> Floats:
    return np.full((paths, Layout((names,)).size), np.nan)


def _columns(names: Names, own: Names) -> Ints:
    places = split(np.arange(Layout((names,)).size), names)
    return np.concatenate([np.zeros(0, dtype=np.int64), *(places[name].ravel() for name, _ in own)])
