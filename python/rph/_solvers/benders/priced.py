"""Benders decomposition with coupling rows, which prices take the place of.

At any prices the problem splits as usual, and the bound of that run is a bound here too. Its policy
goes into the mixture. Each run starts from the one before, and ends as soon as it has shown whether
the level that chose its prices is reached.
"""

import math
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rph import _core
from rph._backends.parameters import ROW_TOLERANCE
from rph._program.coupling import with_best_thresholds
from rph._results.data import Status
from rph._solvers.benders.prices import at_level
from rph._solvers.decomposition import Decomposition, warm_start
from rph._solvers.forms.derived import as_written
from rph._solvers.forms.excess import shares_in_means
from rph._solvers.loop.mixture import Mixture
from rph._solvers.parameters import (
    FEASIBILITY_TURN,
    FIRST_RISE,
    LEVEL,
    PRICE_PATIENCE,
    PRICED_GAP,
    RAY_DESCENT,
    RISE_DECAY,
    RISE_GROWTH,
)
from rph._types import Floats

_ROUNDING = 1e-12
_COUNTED = "passes", "solves", "fallbacks"

Opener = Callable[
    [Decomposition, float, Mapping[str, Floats]], AbstractContextManager[_core.BendersRun | None]
]
"""From a form, a tolerance and the state to start from. It yields None if the time is up."""


class _Trial(NamedTuple):
    """What a run at some prices has shown of its optimum."""

    bound: float
    value: float


class PricedRun:
    """It answers as `_core.BendersRun` does, and a pass is one of a run at some prices."""

    def __init__(
        self,
        form: Decomposition,
        open_run: Opener,
        tol: float,
        max_passes: int,
        prices: Floats,
        start: Mapping[str, Floats],
    ) -> None:
        """`start` is the state of an earlier result, or empty."""
        problem, self._form, self._open, self._tol = form.problem, form, open_run, tol
        equations = problem.layout.equations
        own = problem.layout.coupled, form.coupled_units, problem.tree.probabilities, equations
        self._mixture = Mixture(*own, shares_in_means(problem))
        self._policy: _core.Policy | None = None
        self._prices = prices
        """Those with the best bound."""
        self._start = {name: own for name, own in start.items() if name.startswith("trials/")}
        """The state from which the next run starts."""
        self._bound, self._estimate, self._max_passes = -math.inf, math.inf, max_passes
        self._counts, self._seconds = Counter[str](), Counter[str]()
        self._end: Status | None = None
        self._failure: str | None = None
        self._steps = self._search()

    def offer_bound(self, bound: float) -> None:
        self._bound = max(self._bound, bound)

    def offer(self, policy: _core.Policy, is_ray: bool = False) -> None:
        before = self._mixture.value
        self._mixture.add(policy, is_ray)
        if self._mixture.value < before:
            self._policy = self._mixture.policy(self._prices)

    def interrupt(self) -> None:
        self._end = self._end or "interrupted"

    def close(self) -> None:
        self._steps.close()

    def advance(self) -> bool:
        if self._counts["passes"] >= self._max_passes:
            self._end = self._end or "pass_limit"
        # After an end, the run in hand still gives up its policy.
        return next(self._steps, False)

    def status(self) -> Status | None:
        if self._mixture.value == -math.inf:
            return "unbounded"
        if self._bound == math.inf and self._policy is None:
            return "infeasible"
        return "optimal" if self._gap() <= self._tol else self._end

    def failure(self) -> str | None:
        return self._failure

    def seconds(self) -> dict[str, float]:
        return dict(self._seconds)

    def policy(self) -> _core.Policy | None:
        return self._policy

    def state(self) -> dict[str, Floats]:
        """For a later run."""
        return self._start | {"prices": self._prices}

    def progress(self) -> dict[str, Any]:
        value = self._policy.objective if self._policy else math.inf
        is_refuted = self._bound > value and self._gap() > self._tol
        return {name: self._counts[name] for name in _COUNTED} | {
            "objective": self._estimate,
            "incumbent": value,
            "bound": -math.inf if is_refuted else min(self._bound, value),
            "gap": self._gap(),
        }

    def _gap(self) -> float:
        if (policy := self._policy) is None:
            return math.inf
        zero = _core.objective_noise(policy.magnitude, self._form.cost_scale, self._tol)
        return _core.relative_gap(policy.objective, self._bound, zero)

    def _search(self) -> Generator[bool, None, None]:
        mixture, prices, unit = self._mixture, self._prices, self._form.cost_scale
        best, level, rise, idle, turn = -math.inf, math.inf, math.inf, 0, 0
        while not self.status():
            before, cost, turn = best, mixture.value, turn + 1
            trial = yield from self._solve(prices, best, level)
            if trial.bound > best:
                best, self._prices = trial.bound, prices
            if math.isfinite(best) and math.isinf(rise):
                worth = (
                    float(abs(prices) @ abs(mixture.columns[-1].means)) if mixture.columns else 0
                )
                rise = FIRST_RISE * (worth or abs(best) + unit)
            elif trial.value >= (before + level) / 2:
                rise *= RISE_GROWTH
            else:
                rise = max(rise * RISE_DECAY, self._tol * abs(best))
            if mixture.value == math.inf and turn % FEASIBILITY_TURN == 0 and not self.status():
                yield from self._seek_feasibility()
            # Until some prices give a bound, they need only keep clear of the rays.
            level = best + min(LEVEL * (mixture.value - best), rise) if best > -math.inf else best
            center = prices if math.isinf(best) else self._prices
            if (found := at_level(mixture, center, level, self._tol / 10)) is None:
                # Opposite rays, as of a free variable, leave no room for a margin.
                found = at_level(mixture, center, level, -_ROUNDING)
            if found is None and mixture.value == math.inf:
                # Every price leaves a ray, so the problem is unbounded unless it is infeasible.
                while mixture.value == math.inf and not self.status():
                    yield from self._seek_feasibility()
            # A run that ends early leaves its prices as the nearest again.
            is_same = found is not None and np.allclose(found, prices, 1e-9, 0)
            idle = idle + 1 if is_same and mixture.value == cost and best == before else 0
            if found is None or idle > PRICE_PATIENCE:
                self._end = self._end or "stalled"
            prices = prices if found is None else found

    def _solve(self, prices: Floats, best: float, level: float) -> Generator[bool, None, _Trial]:
        """`best` is the best bound that any prices have given."""

        def is_enough(bound: float, value: float) -> bool:
            if math.isinf(level - best):
                return value - bound <= math.sqrt(self._tol) * abs(value) < math.inf
            return min(value - bound, value - best) <= PRICED_GAP * (level - best)

        return (yield from self._run(prices, 1.0, is_enough))

    def _seek_feasibility(self) -> Iterator[bool]:
        """Without any cost, at prices that separate the known policies from the limits. If every
        policy then has a positive value, none is feasible."""
        scales = self._mixture.scales
        if (prices := at_level(self._mixture, 0 * scales, 1.0, 0.0, weight=0.0)) is None:
            self._end = self._end or "stalled"
            return
        least = 1 / float(abs(prices) @ scales or 1.0)
        trial = yield from self._run(
            least * prices, 0.0, lambda bound, value: value <= least / 2 or bound >= least / 4
        )
        if trial.bound > 10 * ROW_TOLERANCE[0]:
            self._bound = math.inf

    def _run(
        self, prices: Floats, weight: float, is_enough: Callable[[float, float], bool]
    ) -> Generator[bool, None, _Trial]:
        """With this weight on the cost. It offers the policy, or else a ray."""
        form, trial = self._form.priced(prices, weight), _Trial(-math.inf, math.inf)
        with self._open(form, PRICED_GAP * self._tol, self._start if weight else {}) as run:
            if run is None:
                self._end = self._end or "time_limit"
                return trial
            counts, is_done = self._counts.copy(), False
            while not is_done:
                has_passed = not self._end and run.advance()
                if not has_passed and run.status() == "unbounded" and not self._add_ray(form):
                    run.rule_out_ray()
                    continue
                now = run.progress()
                trial = _Trial(now["bound"], now["incumbent"])
                self._counts = counts + Counter({name: now[name] for name in _COUNTED})
                if weight or trial.bound == math.inf:
                    self.offer_bound(trial.bound)
                self._estimate = now["objective"] if weight else self._estimate
                if is_done := not has_passed or is_enough(*trial) or run.status() == "optimal":
                    self._conclude(run, form, bool(weight))
                if has_passed:
                    yield True
        return trial

    def _conclude(self, run: _core.BendersRun, form: Decomposition, has_cost: bool) -> None:
        self._seconds.update(run.seconds())
        self._failure, now = run.failure() or self._failure, run.progress()
        if (status := run.status()) in ("time_limit", "interrupted"):
            self._end = self._end or status
        if (tables := run.policy()) is not None:
            x, costs = self._expand(form, tables, False)
            weights = form.problem.tree.probabilities
            terms = now["magnitude"] if has_cost else float(weights @ abs(costs))
            error = now["error"] * (1.0 if has_cost else self._form.cost_scale)
            self.offer(_core.Policy(x.ravel(), costs, float(weights @ costs), terms, error))
        if has_cost:
            self._start = warm_start.trials_of(run, form.graph, form.program.units) or self._start

    def _add_ray(self, form: Decomposition) -> bool:
        """Returns whether there is one at the form's prices."""
        rays = form.on(form.program.recession())
        with self._open(rays, RAY_DESCENT / 10, {}) as run:
            while run and run.advance():
                pass
            if run is None or (status := run.status()) in ("time_limit", "interrupted"):
                self._end = self._end or (status if run else "time_limit")
                return True
            tables = run.policy()
            if tables is None or run.progress()["incumbent"] - rays.constant >= -RAY_DESCENT:
                return False
        x, costs = self._expand(replace(form, graph=rays.graph), tables, True)
        cost = float(form.problem.tree.probabilities @ costs)
        self.offer(_core.Policy(x.ravel(), costs, cost, abs(cost)), is_ray=True)
        return True

    def _expand(self, form: Decomposition, tables: Any, is_ray: bool) -> tuple[Floats, Floats]:
        """A tail without a price has any threshold, which would make it look far worse."""
        problem, (x, costs) = form.problem, form.expand(tables, is_ray)
        constraints, weights = as_written(problem).layout.across, problem.tree.probabilities
        return with_best_thresholds(x, constraints, problem.layout, weights), costs
