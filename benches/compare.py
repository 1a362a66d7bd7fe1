"""rph's solvers and their peers on every continuous case, in CPU seconds on one thread.

Reading and compiling are left out, each run has a process of its own, and each answer is checked
against the known optimum. It prints a table for each set of cases, and draws how many problems each
solver has finished by when.
"""

import argparse
import math
import statistics
import sys
from collections.abc import Callable
from pathlib import Path

import harness
import lshaped
import peers
from harness import CASES, Timing, figure, row

OURS = {"rph.solve": "solve", "BendersSolver": "BendersSolver", "AsyncSolver": "AsyncSolver"}
PEERS = ["HiGHS", "Clarabel", "SCIP", "L-shaped"]
ALLOWANCE = (2, 0.5)
"""`rph.solve` should take at most this many times the best single method, plus so many seconds."""
FIGURE = harness.ROOT / "docs" / "figures" / "solved.png"

Times = dict[str, Timing]


def time_case(name: str, solvers: list[str], cap: float, repeats: int) -> Times:
    """A solver that does not take the case is left out."""
    jobs: dict[str, tuple[object, ...]] = {
        label: (harness.rph_job, name, method, 1) for label, method in OURS.items()
    }
    for label in "HiGHS", "Clarabel":
        # Models in real units need rph's scaling, so those times include assembly and checks.
        through_rph = harness.rph_job, name, "ExtensiveSolver", 1, label.lower()
        jobs[label] = through_rph if name in CASES else (getattr(peers, label.lower()), name)
    if harness.index().get(name, {}).get("stages") == "2":
        jobs["SCIP"] = peers.scip, name
    jobs["L-shaped"] = lshaped.job, name
    times = {}
    for label in (label for label in solvers if label in jobs):
        count = repeats if label in ("rph.solve", "BendersSolver") else 1
        limits = {"known": harness.optimum(name), "cap": cap, "repeats": count, "cpu": True}
        timing = harness.measure(*jobs[label], **limits)
        if not any(
            sign in timing.fault for sign in ("NotImplemented", "solves linear", "cannot solve")
        ):
            times[label] = timing
    return times


def fastest(times: Times, labels: list[str]) -> Timing | None:
    """Of those that finished. A ratio to one that was stopped would only measure the limit."""
    finished = [times[label] for label in labels if label in times and times[label].counts]
    return min(finished, key=lambda timing: timing.seconds, default=None)


def summarise(table: dict[str, Times]) -> None:
    for ours in OURS:
        for title, labels in (
            ("the fastest of HiGHS, Clarabel and SCIP", PEERS[:3]),
            ("L-shaped", PEERS[3:]),
            ("the fastest peer", PEERS),
        ):
            pairs = [(fastest(times, labels), times.get(ours)) for times in table.values()]
            pairs = [(peer, own) for peer, own in pairs if peer and own and own.counts]
            if ratios := [peer.seconds / own.seconds for peer, own in pairs]:
                mean, least = figure(statistics.geometric_mean(ratios)), figure(min(ratios))
                print(f"{ours} against {title}, {len(ratios)} cases: {mean}, least {least}.")
    late = [
        name
        for name, times in table.items()
        if (own := times.get("rph.solve"))
        and (best := fastest(times, [*list(OURS)[1:], *PEERS[:2]]))
        and not (own.counts and own.seconds <= ALLOWANCE[0] * best.seconds + ALLOWANCE[1])
    ]
    print(f"rph.solve is beyond its allowance on: {', '.join(late) or 'none'}.\n")


def draw(table: dict[str, Times], solvers: list[str], cap: float, path: Path) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(7.5, 4.4), layout="constrained")
    ax = picture.subplots()
    for label in solvers:
        taken = [times[label] for times in table.values() if label in times]
        seconds = sorted(timing.seconds for timing in taken if timing.counts)
        style = {"lw": 2.4 if label == "rph.solve" else 1.4, "ls": "-" if label in OURS else "--"}
        counts = [0, *range(1, len(seconds) + 1), len(seconds)]
        ax.step(
            [1e-3, *seconds, cap], counts, where="post", label=f"{label} ({len(taken)})", **style
        )
    ax.set(xscale="log", xlim=(0.03, cap), ylim=(0, len(table) + 0.5))
    ax.set(xlabel="CPU seconds on one thread", ylabel=f"problems solved, of {len(table)}")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.grid(alpha=0.3)
    ax.legend(title="solver (problems tried)", loc="upper left", fontsize="small")
    picture.savefig(path, dpi=130)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", metavar="NAME", help="instances or planners' models")
    parser.add_argument("--solvers", nargs="+", choices=[*OURS, *PEERS], default=[*OURS, *PEERS])
    parser.add_argument("--cap", type=float, default=30, help="seconds for one solve")
    parser.add_argument("--repeats", type=int, default=3, help="of rph.solve and BendersSolver")
    parser.add_argument("--quick", action="store_true", help="two small cases, and no figure")
    options = parser.parse_args()
    sets: dict[str, Callable[[], list[str]]] = {
        "planners' models": lambda: list(CASES),
        "large": lambda: harness.of_kind("large"),
        "hard": lambda: harness.of_kind("hard linear"),
    }
    if chosen := options.cases or (["plants", "cargo-16"] if options.quick else None):
        sets = {"case": lambda: chosen}
    whole: dict[str, Times] = {}
    for title, names in sets.items():
        table = {}
        harness.header(title, *options.solvers, "winner", "peak MB")
        for name in harness.available(names()) if names() else []:
            # SCIP keeps a solver for each scenario, and is tried on the large instances only.
            solvers = [label for label in options.solvers if (label, title) != ("SCIP", "hard")]
            table[name] = times = time_case(name, solvers, options.cap, options.repeats)
            facts = times.get("rph.solve", Timing(math.nan, {})).facts
            cells = (times.get(label, "") for label in options.solvers)
            row(name, *cells, facts.get("method", ""), facts.get("peak", ""))
        print()
        summarise(table)
        whole |= table
    if not chosen:
        draw(whole, options.solvers, options.cap, FIGURE)
    return int(
        any(times[label].fault for times in whole.values() for label in OURS if label in times)
    )


if __name__ == "__main__":
    sys.exit(main())
