"""Integer scenarios on a cluster. The workers hold their programs, and the driver their hulls."""

from __future__ import annotations

import pickle

import numpy as np

from rph._oracles.cluster.catalogue import Catalogue
from rph._oracles.cluster.fleet import Batch
from rph._oracles.cluster.session import Session
from rph._oracles.integer import Scenarios
from rph._oracles.integer.highs import Found, Halt
from rph._oracles.integer.programs import Question

_DEPTH = 2
"""Questions under way for each worker thread, so that the next is there when one is answered."""


def remote_scenarios(session: Session, catalogue: Catalogue) -> Scenarios:
    count = len(catalogue.built)

    def ask(scenario: int, question: Question, halt: Halt) -> Found:
        batch = Batch(np.array([scenario]), lambda _: pickle.dumps(question))
        answers = [] if halt() else session.answer(batch, halt)
        found: Found = pickle.loads(answers[0][1]) if answers else Found("failed")
        return found

    def threads() -> int:
        members = session.fleet.members.copy().values()
        return min(max(_DEPTH * sum(member.threads for member in members), 1), count)

    outlines = [catalogue.outlines[scenario] for scenario in range(count)]
    return Scenarios(outlines, ask, threads, catalogue.families(), catalogue.fingerprint)
