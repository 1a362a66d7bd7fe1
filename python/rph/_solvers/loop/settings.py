"""The checked options of an iterative solver."""

from __future__ import annotations

import os
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from rph import _options as options
from rph._backends.installed import check_oracle, check_oracle_options
from rph._errors import ModelError
from rph._results.data import Status
from rph._results.progress import Progress
from rph._results.result import Result
from rph._solvers.parameters import MAX_PASSES
from rph._tree.labels import unlabelled

Method = Literal["ph", "randomized", "parallel", "async", "benders", "sddp"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    method: Method
    threads: int
    batch: int
    """The scenarios in a batch of the parallel method; 0 leaves it to the cluster's size."""
    tol: float
    mu: float | None
    groups: int | Literal["auto"] | None
    sampling: str | list[float]
    stepsize: str | float
    oracle: str
    oracle_options: dict[str, Any]
    max_time: float
    max_passes: int
    seed: int
    callback: Callable[[Progress], object] | None
    progress: bool | None
    start: Result | None
    checkpoint: Path | None
    client: Any

    @classmethod
    def checked(cls, method: Method, given: dict[str, Any]) -> Settings:
        """From a solver's keywords; those that it lacks take the value that suits its method."""
        threads = options.check_threads(given.get("threads", 1))
        passes, callback = given["max_passes"], given["callback"]
        passes = MAX_PASSES if passes is None else options.check_whole("max_passes", passes, 0)
        if callback is not None and not callable(callback):
            raise ModelError(f"callback is {callback!r}; it must be a function of one rph.Progress")
        seed = options.check_seed(given["seed"])
        oracle = check_oracle(given.get("oracle", "auto"))
        mu, sampling = _mu(given.get("mu", "auto")), _sampling(given.get("sampling", "shuffle"))
        return cls(
            method=method,
            threads=threads,
            batch=threads if given.get("client") is None or given["threads"] else 0,
            tol=options.check_tol(given["tol"]),
            mu=mu,
            groups=_groups(given.get("groups"), mu is None and isinstance(sampling, str)),
            sampling=sampling,
            stepsize=_stepsize(given.get("stepsize", 1.0)),
            oracle=oracle,
            oracle_options=check_oracle_options(given.get("oracle_options"), oracle),
            max_time=options.check_max_time(given["max_time"]),
            max_passes=passes,
            seed=secrets.randbits(64) if seed is None else seed,
            callback=callback,
            progress=options.check_progress(given["progress"]),
            start=_start(given["start"]),
            checkpoint=_checkpoint(given["checkpoint"]),
            client=given.get("client"),
        )

    def describe_end(self, status: Status) -> str:
        if status == "time_limit":
            return f"stopped at max_time = {self.max_time:g} s"
        if status == "pass_limit":
            return f"stopped at max_passes = {self.max_passes}"
        return "no more progress" if status == "stalled" else "interrupted"


def _mu(mu: object) -> float | None:
    if isinstance(mu, str):
        options.check_choice("mu, unless a number,", mu, ["auto"])
        return None
    number = options.check_positive("mu", mu)
    if not 1e-100 < number < 1e100:
        raise ModelError(f"mu is {mu!r}; it must lie between 1e-100 and 1e100")
    return number


def _groups(groups: object, may_choose: bool) -> int | Literal["auto"] | None:
    if isinstance(groups, str):
        options.check_choice("groups, unless a number or None,", groups, ["auto"])
        return "auto" if may_choose else None
    return None if groups is None else options.check_whole("groups", groups, 1)


def _sampling(sampling: Any) -> str | list[float]:
    if isinstance(sampling, str):
        return options.check_choice("sampling", sampling, ["shuffle", "uniform", "probability"])
    sampling = unlabelled(sampling, "sampling")
    try:
        weights = np.asarray(sampling, dtype=float)
    except (TypeError, ValueError):
        weights = np.zeros(())
    if weights.ndim != 1:
        raise ModelError(
            f"sampling is {sampling!r}; give 'shuffle', 'uniform', 'probability' or one weight "
            "a scenario"
        )
    if not (np.isfinite(weights) & (weights > 0)).all():
        scenario = np.argmin(np.isfinite(weights) & (weights > 0))
        raise ModelError(
            f"the sampling weight of scenario {scenario} is {weights[scenario]}; it must be "
            "positive, since the method has to visit every scenario"
        )
    return [float(weight) for weight in weights]


def _stepsize(stepsize: object) -> str | float:
    if isinstance(stepsize, str):
        return options.check_choice("stepsize, unless a number,", stepsize, ["auto", "theory"])
    number = options.check_positive("stepsize", stepsize)
    if number >= 2:
        raise ModelError(f"stepsize is {stepsize!r}; the method converges only below 2")
    return number


def _start(start: object) -> Result | None:
    if start is not None and not isinstance(start, Result):
        raise ModelError(
            f"start is a {type(start).__name__}; give an earlier rph.Result, such as "
            "rph.Result.load(path)"
        )
    return start


def _checkpoint(path: object) -> Path | None:
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise ModelError(f"checkpoint is {path!r}; give a file's name as a string or a Path")
    return Path(os.fsdecode(path))
