"""The default oracle against the Clarabel crate, on the calls of a real run without groups.

The default oracle starts cold and answers every call in order; its set-up is included. Clarabel
keeps nothing between calls, so an evenly spaced sample stands for it. Times are CPU times.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

import harness
import numpy as np

import rph
from rph import _core

BATCH = 2000
SOLVED = 0


class Recorder:
    def __init__(self, native: _core.Native, workers: int, log: list[np.ndarray]) -> None:
        self.native, self.count, self.log = native, workers, log

    def workers(self) -> int:
        return self.count

    def placement(self) -> None:
        return None

    def batch(self, worker: int) -> int:
        return 1

    def solve(self, worker: int, calls: _core.Calls, stop: _core.Stop) -> None:
        self.native.solve(worker, calls, stop)
        # Logged once answered, since a later call may start from this one's answer.
        if not stop:
            self.log.extend([calls.questions([place]) for place in range(len(calls))])


class Answer(NamedTuple):
    outcome: int
    cost: float
    magnitude: float
    y: np.ndarray


class Replay(NamedTuple):
    seconds: float
    """A call."""
    fallbacks: int
    batches: list[_core.Calls]

    def answers(self) -> Iterator[Answer]:
        for calls in self.batches:
            flat, at = calls.answers(), 0
            while at < len(flat):
                end = at + 8 + int(flat[at + 7])
                yield Answer(int(flat[at]), flat[at + 1], flat[at + 2], flat[at + 8 : end])
                at = end + 1 + int(flat[end])


def record(problem: rph.Problem) -> tuple[rph.Result, list[np.ndarray]]:
    solver, log = rph.AsyncSolver(groups=None), []
    workers = min(solver._settings.threads, len(problem.tree))
    with harness.wrapped_oracle(lambda native: Recorder(native, workers, log)):
        return solver.run(problem), log


def is_step(question: np.ndarray) -> bool:
    return _core.Calls(question).question(0)["kind"] == "step"


def replay(problem: rph.Problem, questions: list[np.ndarray], warm: bool) -> Replay:
    starts, stop = range(0, len(questions), BATCH), _core.Stop()
    batches = [_core.Calls(np.concatenate(questions[k : k + BATCH])) for k in starts]
    before = time.thread_time()
    native = _core.Native(problem._compiled.families, 1, warm)
    started = before if warm else time.thread_time()
    for calls in batches:
        native.solve(0, calls, stop)
    seconds = (time.thread_time() - started) / len(questions)
    return Replay(seconds, sum(calls.fallbacks() for calls in batches), batches)


def difference(question: np.ndarray, ours: Answer, theirs: Answer) -> float:
    """Between a step's objective at two answers, relative to the size of its terms."""
    call = _core.Calls(question).question(0)
    linear, weight, center = call["linear"], call["weight"], call["center"]
    terms = [
        [
            call["cost_weight"] * cost,
            linear @ y[: len(linear)],
            weight @ (y[: len(weight)] - center) ** 2 / 2,
        ]
        for _, cost, _, y in (ours, theirs)
    ]
    size = call["cost_weight"] * max(ours.magnitude, theirs.magnitude) + np.abs(terms[1][1:]).sum()
    return abs(sum(terms[0]) - sum(terms[1])) / (size or 1.0)


def compare(
    problem: rph.Problem, questions: list[np.ndarray], sample: int, repeats: int
) -> tuple[Replay, Replay, list[tuple[np.ndarray, Answer, Answer]]]:
    """The two replays, and each sampled question with both answers."""
    replays = [replay(problem, questions, True) for _ in range(repeats)]
    ours = sorted(replays, key=lambda one: one.seconds)[repeats // 2]
    places = np.unique(np.linspace(0, len(questions) - 1, sample).astype(int))
    theirs, answers = replay(problem, [questions[k] for k in places], False), list(ours.answers())
    pairs = zip(places, theirs.answers(), strict=True)
    return ours, theirs, [(questions[k], answers[k], answer) for k, answer in pairs]


def bench(name: str, sample: int, repeats: int) -> tuple[float, float, bool]:
    problem = harness.load(name)
    result, questions = record(problem)
    steps, cells, ratios, triples = [q for q in questions if is_step(q)], [], [], []
    for calls in (steps, questions):
        ours, theirs, sampled = compare(problem, calls, sample, repeats)
        ratios.append(theirs.seconds / ours.seconds)
        cells += [len(calls), 1e6 * ours.seconds, 1e6 * theirs.seconds, ratios[-1]]
        triples += sampled
    differences = [
        difference(question, one, other)
        for question, one, other in triples
        if is_step(question) and one.outcome == other.outcome == SOLVED
    ]
    spread = f"{np.median(differences):.0e}, {max(differences):.0e}" if differences else "-"
    unlike = f"{sum(one.outcome != other.outcome for _, one, other in triples)} of {len(triples)}"
    off = harness.error(result.objective, harness.optimum(name))
    right = off <= harness.TOL
    harness.row(
        name, *cells, ours.fallbacks, spread, unlike, f"{'WRONG by ' * (not right)}{off:.0e}"
    )
    return ratios[0], ratios[1], right


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", nargs="+", metavar="NAME", help="default: small and hydro")
    parser.add_argument("--quick", action="store_true", help="fewer instances and a small sample")
    options = parser.parse_args()
    chosen = options.instances or (
        ["lands", "cargo-16", "hydro-32"]
        if options.quick
        else [*harness.of_kind("small"), "hydro-32"]
    )
    if not (names := harness.available(chosen)):
        return 0
    times = ["default µs", "Clarabel µs", "Clarabel / default"]
    checks = ["steps' objectives differ (median, most)", "outcomes differ", "run's error"]
    harness.header("instance", "steps", *times, "all calls", *times, "fallbacks", *checks)
    sample, repeats = (30, 1) if options.quick else (200, 3)
    steps, calls, right = zip(*(bench(name, sample, repeats) for name in names), strict=True)
    means = [harness.figure(statistics.geometric_mean(ratios)) for ratios in (steps, calls)]
    print(f"\nGeometric mean: {means[0]} on steps, {means[1]} on all calls.")
    return int(not all(right))


if __name__ == "__main__":
    sys.exit(main())
