"""SDDP, in CPU seconds on one thread and without compiling, against a textbook SDDP over HiGHS and
against novomodelo. Then its whole runs, proofs, curved stages, threads and growth."""

import argparse
import json
import math
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import harness
import numpy as np
import stagewise_cases as cases
import textbook_sddp
from planning_cases import BRAZIL

import rph
from rph._graph.paths import drawn_paths

PARTS = "textbook", "novomodelo", "runs", "proofs", "curved", "parts"
PATHS, CYCLE_STAGES = 1000, 360


def compiled(case: cases.Case) -> rph.StagewiseProblem:
    problem = case.problem()
    problem._program()
    return problem


def timed(job: Any, *arguments: Any, **options: Any) -> tuple[float, Any]:
    started, answer = harness.cpu_time(), job(*arguments, **options)
    return harness.cpu_time() - started, answer


def reaching(problem: rph.StagewiseProblem, bound: float, cap: float) -> tuple[float, rph.Policy]:
    """The time at which the bound is first as good as this one, and the policy then."""
    sign, started, times = problem._program().sign, harness.cpu_time(), []

    def is_reached(now: rph.Progress) -> bool:
        times.extend([harness.cpu_time() - started] * bool(sign * now.bound >= sign * bound))
        return bool(times)

    policy = rph.solve(problem, threads=1, seed=0, tol=1e-9, max_time=cap, callback=is_reached)
    return min([*times, math.inf]), policy


def excess_cost(
    problem: rph.StagewiseProblem, policy: rph.Policy, peer: textbook_sddp.Policy, paths: int
) -> str:
    """Of rph's policy over the peer's, on the same paths."""
    case, program = peer.case, problem._program()
    stages = CYCLE_STAGES if case.cyclic else case.stages
    keys = [(node.stage, node.markov_state) for node in problem.graph]
    drawn = zip(*drawn_paths(program, paths, stages, seed=0), strict=True)
    theirs = np.array([peer.cost([keys[k] for k in nodes], outcomes) for nodes, outcomes in drawn])
    own = rph.simulate(problem, policy, paths, seed=0, stages=stages).scenario_costs
    excess = (program.sign * own - theirs) / abs(theirs.mean())
    return f"{excess.mean():+.1%} ± {1.96 * excess.std(ddof=1) / paths**0.5:.1%}"


def against_textbook(chosen: dict[str, Any], seconds: float) -> None:
    harness.header("case", "its bound", "rph's time", "sooner by", "rph's policy costs more by")
    ratios = {}
    for name, make in chosen.items():
        peer, history = textbook_sddp.train(case := make(), seconds)
        spent, _, bound = history[-1]
        own, policy = reaching(problem := compiled(case), bound, 2 * seconds)
        # Under nested risk a mean says nothing of the policy's worth.
        excess = "" if case.cvar else excess_cost(problem, policy, peer, round(8 * seconds))
        ratios[name] = spent / own
        harness.row(name, f"{bound:.6g}", own, ratios[name], excess)
    for title, names in ("long", cases.LONG), ("held out", cases.HELD_OUT):
        if own := [max(ratios[name], 1e-9) for name in names if name in ratios]:
            print(f"\n{title}: {harness.figure(statistics.geometric_mean(own))} times as soon")


def against_novomodelo(python: str, stages: int, seconds: float) -> None:
    script = Path(__file__).with_name("novomodelo_brazil.py")
    command = [python, str(script), str(BRAZIL), str(stages), str(seconds)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        return print(f"novomodelo did not run: {done.stderr.strip().splitlines()[-1]}")
    spent, bound = json.loads(done.stdout.splitlines()[-1])
    own, _ = reaching(compiled(cases.brazil(stages)), bound, 2 * seconds)
    harness.header("novomodelo's time", "its bound", "rph's time", "sooner by")
    return harness.row(spent, f"{bound:.6g}", own, spent / own)


def whole_runs(chosen: dict[str, Any], cap: float | None) -> None:
    harness.header("case", "status", "seconds", "passes", "bound", "gap", "spent on a proof")
    runs = [(name, make, None) for name, make in chosen.items()]
    runs += [("brazil, tol=0.04", chosen["brazil"], 0.04)] if "brazil" in chosen else []
    for name, make, tol in runs:
        spent, own = timed(rph.solve, compiled(make()), threads=1, seed=0, tol=tol, max_time=cap)
        harness.row(
            name,
            own.status,
            spent,
            own.passes,
            f"{own.bound:.6g}",
            f"{own.gap:.2%}",
            proof_share(own),
        )


def proof_share(policy: rph.Policy) -> str:
    return f"{policy.stats['seconds']['proof'] / policy.seconds:.0%}"


def proofs(seeds: int, loosened: float) -> None:
    harness.header("case", "tol", "proved", "seconds", "slowest", "spent on the proof")
    for name, (make, tol) in cases.PROVED.items():
        if BRAZIL.is_dir() or "brazil" not in name:
            solve = partial(
                rph.solve, compiled(make()), threads=1, tol=tol * loosened, max_time=120
            )
            runs = sorted(
                (timed(solve, seed=seed) for seed in range(seeds)), key=lambda own: own[0]
            )
            proved, (spent, own) = sum(run.status == "optimal" for _, run in runs), runs[seeds // 2]
            harness.row(
                name,
                f"{tol * loosened:.1%}",
                f"{proved} of {seeds}",
                spent,
                runs[-1][0],
                proof_share(own),
            )


def curved(passes: int) -> None:
    harness.header("a pass of warehouse with squares", "costs so many times as much")
    linear, squared = (time_of_a_pass(cases.warehouse(52, squared=q), passes) for q in (0.0, 0.02))
    harness.row(f"over the later half of {passes:,}", squared / linear)


def time_of_a_pass(case: cases.Case, passes: int) -> float:
    """Over the later half, which tells all outcomes apart."""
    times: list[float] = []
    options = {"threads": 1, "seed": 0, "tol": 1e-9, "max_passes": passes}
    rph.solve(compiled(case), callback=lambda _: times.append(harness.cpu_time()), **options)
    return (times[-1] - times[len(times) // 2]) / (len(times) / 2)


def wall_time_to(problem: rph.StagewiseProblem, bound: float, threads: int) -> float:
    """The median of three seeds."""
    sign = problem._program().sign
    options = {"tol": 1e-9, "callback": lambda now: sign * now.bound >= sign * bound}
    runs = (rph.solve(problem, threads=threads, seed=seed, **options) for seed in range(3))
    return statistics.median(run.history[-1].seconds for run in runs)


def parts(chosen: dict[str, Any], passes: int) -> None:
    harness.header("case", "compiling, over building", "two threads' gain", "1,000 paths")
    for name, make in chosen.items():
        case = make()
        building, _ = timed(
            lambda c=case: [c.stage(n.stage, n.markov_state) for n in c.problem().graph]
        )
        compiling, problem = timed(compiled, case)
        policy = rph.solve(problem, threads=1, seed=0, tol=1e-9, max_passes=passes)
        gain = wall_time_to(problem, policy.bound, 1) / wall_time_to(problem, policy.bound, 2)
        stages = 120 if case.cyclic else None
        simulating, _ = timed(rph.simulate, problem, policy, PATHS, threads=1, stages=stages)
        harness.row(name, compiling / building, gain, simulating)
    print()
    harness.header("a pass of valley with ten times the", "costs so many times as much")
    base, grown = time_of_a_pass(cases.valley(52), passes), partial(time_of_a_pass, passes=passes)
    harness.row("stages", grown(cases.valley(520)) / base)
    harness.row("outcomes", grown(cases.valley(52, outcomes=200)) / base)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one case, for a second or so")
    parser.add_argument("--cases", nargs="+", default=[*cases.LONG, *cases.HELD_OUT])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--python", default=sys.executable, help="one with novomodelo and pyarrow")
    arguments = parser.parse_args()
    names, seconds = (["warehouse"], 1) if arguments.quick else (arguments.cases, 60)
    every = cases.LONG | cases.HELD_OUT
    chosen = {name: every[name] for name in names if BRAZIL.is_dir() or "brazil" not in name}
    rph.solve(cases.valley(3, dams=2).problem())
    for part in arguments.parts:
        print()
        if part == "textbook":
            against_textbook(chosen, seconds)
        elif part == "novomodelo" and BRAZIL.is_dir():
            against_novomodelo(arguments.python, 12 if arguments.quick else 120, seconds)
        elif part == "runs":
            whole_runs(chosen, 1 if arguments.quick else None)
        elif part == "proofs":
            proofs(*((1, 30) if arguments.quick else (3, 1)))
        elif part == "curved":
            curved(30 if arguments.quick else 2000)
        elif part == "parts":
            parts(chosen, 30 if arguments.quick else 300)


if __name__ == "__main__":
    main()
