"""When the paths reveal their numbers, by trial where the trees do not show it."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from rph._analysis.evaluation import compiled
from rph._analysis.simulation.alignment import aligned
from rph._analysis.simulation.knowledge import dated, known_by
from rph._analysis.simulation.places import Places
from rph._compiled import CompiledProblem
from rph._errors import ModelError
from rph._frontends.smps.reader import SmpsSource
from rph._naming import describe_number
from rph._problem import Problem, as_problem
from rph._program.family import Family
from rph._program.stages import revealed
from rph._tree.tree import ScenarioTree
from rph._types import Ints

Make = Callable[[ScenarioTree], Problem]

_MOST_DONORS = 50
_REMEDY = (
    "make the paths' tree with ScenarioTree.from_paths(values), with each value at the stage that "
    "reveals it, and give timing=make, where make(tree) returns the problem for any tree.values"
)


def timed(
    problem: CompiledProblem, paths: CompiledProblem, make: Make | None
) -> tuple[Family, Places, Ints]:
    """The problem's scenarios and then the paths, and the stage of each number that differs."""
    tree, source = paths.tree, paths.source
    if make is not None and (not callable(make) or tree.values is None):
        raise ModelError(f"timing needs a function and paths with values; {_REMEDY}")
    joint, stated = _tried(problem, paths, make)
    is_early = revealed(joint.values[-len(tree) :], tree._nodes) < tree.num_stages - 1
    if make is None and (is_early & (stated < 0)).any() and (make := _maker(paths)):
        # The user did not offer this function for trials, and it may reject their data.
        with suppress(Exception):
            joint, stated = _tried(problem, paths, make)
    places = Places.of(joint, source.layout)
    if isinstance(source, SmpsSource):
        stated = np.where(stated < 0, places.stages, stated)
    if ((known := known_by(joint, places, problem.tree, tree, stated)) < 0).any():
        number = describe_number(joint.structure, source.layout, joint.positions[known.argmin()])
        raise ModelError(
            f"nothing shows at which stage the paths reveal {number}, so a decision could see the "
            f"future; {_REMEDY}"
        )
    return joint, places, known


def _maker(paths: CompiledProblem) -> Make | None:
    """From a `build` function, or from parameters that are slices of the tree's values."""
    make = None if paths.tree.values is None else paths.source.maker(paths.tree)
    return (lambda tree: as_problem(CompiledProblem(tree, make(tree)))) if make else None


def _tried(
    problem: CompiledProblem, paths: CompiledProblem, make: Make | None
) -> tuple[Family, Ints]:
    """The joint family, and for each position the stage that the paths' data give it, or -1.

    Trial t has the paths' own data before stage t, and a donor's from then on. A number is
    revealed with the last data that change it.
    """
    tree, count, trials = paths.tree, len(problem.tree), []
    if isinstance(paths.source, SmpsSource):
        arrays = paths.source.trials(problem.source)
        trials = [CompiledProblem(arrays.tree, arrays)]
    elif make is not None:
        is_planned, own = tree._has_values_like(problem.tree), np.asarray(tree.values)
        others = np.asarray(problem.tree.values) if is_planned else own
        some = np.unique(np.linspace(0, len(others) - 1, _MOST_DONORS, dtype=int))
        donors = some[np.argmax([(own != others[s]).reshape(len(own), -1).sum(1) for s in some], 0)]
        for stage in range(tree.num_stages + 1):
            values = np.concatenate([own[:, :stage], others[donors, stage:]], axis=1)
            trial = compiled(make(ScenarioTree(tree._nodes, tree.probabilities, values)))
            if len(trial.tree) != len(tree):
                raise ModelError(f"timing returns a problem on another tree; {_REMEDY}")
            trials.append(trial.risk_neutral)
    family = aligned(problem, paths, *trials)
    joint = family.select(np.arange(total := count + len(tree)))
    joint = joint.with_numbers(joint.positions, joint.values)
    stated = dated(joint.values[count:], tree)
    if not trials or not len(stated):
        return joint, stated
    stack = family.values[total:, np.searchsorted(family.positions, joint.positions)]
    stack = stack.reshape(tree.num_stages + 1, -1, len(stated))
    changes = (stack != stack[-1]).any(axis=1)
    is_explained = changes.any(axis=0)
    if make is not None:
        # A number that also depends on anything else does not come out as the donor has it.
        ends = joint.values[donors + count * (not is_planned)], joint.values[count:]
        is_explained &= np.isclose(stack[[0, -1]], ends, rtol=1e-9, atol=0).all(axis=(0, 1))
    return joint, np.where(is_explained, len(changes) - 1 - changes[::-1].argmax(axis=0), stated)
