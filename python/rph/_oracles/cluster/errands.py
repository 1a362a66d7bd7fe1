"""Work other than the master's calls, sent as functions to the workers that hold the scenarios."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from rph._arrays import Ints
from rph._model.program import select
from rph._oracles.base import Errand
from rph._oracles.cluster.catalogue import Catalogue
from rph._oracles.cluster.fleet import Batch
from rph._oracles.cluster.parcel import Parcel
from rph._oracles.cluster.session import Session
from rph._oracles.integer import Scenarios
from rph._oracles.integer.highs import Found, Halt
from rph._oracles.integer.programs import Question

T = TypeVar("T")
Task = Callable[[dict[int, Parcel], Halt], T]

_DEPTH = 2
"""Questions under way for each worker thread, so that the next is there when one is answered."""


def integer_scenarios(session: Session, catalogue: Catalogue) -> Scenarios:
    """The workers hold their programs, and the driver will hold their hulls."""
    count = len(catalogue.built)

    def ask(scenario: int, question: Question, halt: Halt) -> Found:
        answers = _send(session, np.array([scenario]), lambda _: partial(_ask, question), halt)
        return answers[0] if answers else Found("failed")

    def threads() -> int:
        members = session.fleet.members.copy().values()
        return min(max(_DEPTH * sum(member.threads for member in members), 1), count)

    outlines = [catalogue.outlines[scenario] for scenario in range(count)]
    return Scenarios(outlines, ask, threads, catalogue.families(), lambda: catalogue.fingerprint)


def visit(
    session: Session, scenarios: Ints, errand_for: Callable[[Ints], Errand[T]], halt: Halt
) -> list[T]:
    """With a session, this is a `Visit`."""
    return _send(session, scenarios, lambda some: partial(_run, errand_for(some)), halt)


def _send(
    session: Session, scenarios: Ints, task_for: Callable[[Ints], Task[T]], halt: Halt
) -> list[T]:
    batch = Batch(scenarios, lambda places: pickle.dumps(task_for(scenarios[places])), pickled=True)
    return [] if halt() else [pickle.loads(answer) for _, answer in session.answer(batch, halt)]


def _ask(question: Question, parcels: dict[int, Parcel], halt: Halt) -> Found:
    [(scenario, parcel)] = parcels.items()
    return question(parcel.programs[scenario], halt)


def _run(errand: Errand[T], parcels: dict[int, Parcel], halt: Halt) -> T:
    families = []
    for parcel in dict.fromkeys(parcels.values()):
        # A scenario that has moved away and back lies in two parcels.
        own = [scenario for scenario, holder in parcels.items() if holder is parcel]
        families += select(parcel.plain, np.array(own))
    return errand(families, halt)
