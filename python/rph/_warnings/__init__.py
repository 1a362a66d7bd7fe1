"""Warnings about models that are valid, but very probably not what was meant."""

import warnings
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from rph._backends.deadline import Deadline
from rph._compiled import CompiledProblem
from rph._errors import ModelWarning, depth_in_package
from rph._warnings.data_order import misplaced_data
from rph._warnings.repeated import repeated_listings
from rph._warnings.timing import Timing
from rph._warnings.unlisted import foresight
from rph._warnings.variables import Variables

_MOST_TIME = 5.0
"""The seconds that a check's trial solves may take."""


class _Findings(NamedTuple):
    too_early: list[str]
    """Of decisions that are tied where they should not be, which can make scenarios conflict."""
    too_late: list[str]


_FOUND: WeakKeyDictionary[object, _Findings] = WeakKeyDictionary()
"""By the source of the models, which a problem shares with its risk-averse variants."""


def warn_of_mistakes(problem: CompiledProblem, seconds: float) -> None:
    """For a problem that was compiled here or on a cluster, in a run with this time left."""
    if not Variables.are_known(problem):
        return
    source = problem.risk_neutral.source
    found = _FOUND.get(source)
    if found is None:
        # A cluster's driver has only scenario 0, so it sees no data that vary.
        scenarios = np.arange(len(problem.tree) if problem.has_families else 1)
        family = next(item for item in source.families(scenarios) if item.scenarios[0] == 0)
        timing = Timing(
            problem.tree, source.layout, family, Variables.of(problem, family.structure)
        )
        deadline = Deadline(min(seconds / 10, _MOST_TIME))
        # One mistake distorts what the later checks see, so only the first kind is reported.
        too_early = repeated_listings(timing) or misplaced_data(timing)
        found = _Findings(too_early, [] if too_early else foresight(timing, deadline))
        if problem.has_families and (too_early or not deadline.stopped):
            _FOUND[source] = found
    for text in found.too_early + found.too_late:
        warnings.warn(text, ModelWarning, stacklevel=depth_in_package())


def conflict_message(problem: CompiledProblem) -> str:
    """For an infeasible problem whose scenarios are each feasible alone."""
    if names := " and ".join(repr(own.name) for own in problem.layout.across):
        return (
            f"each scenario is feasible alone, but no policy suits them all and meets {names} "
            "across them"
        )
    found = _FOUND.get(problem.risk_neutral.source) if Variables.are_known(problem) else None
    remedy = "add recourse, such as a penalised slack, or move a decision to a later stage"
    if found and found.too_early:
        remedy = found.too_early[0]
    return (
        "the scenarios conflict: each is feasible alone, but no decisions that they share suit "
        f"them all; {remedy}"
    )
