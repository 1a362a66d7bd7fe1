"""A shard is some of a problem's scenarios with their oracles, wherever those run."""

from __future__ import annotations

import pickle
import sys
import sysconfig
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, Protocol, TypeVar

import cloudpickle
import numpy as np

from rph import _core
from rph._backends.mip import FALLBACKS
from rph._errors import ModelError
from rph._execution.subtree_source import SubtreeSource
from rph._frontends.base import Source
from rph._frontends.custom import CustomSource
from rph._frontends.risk import RiskSource, risk_neutral
from rph._oracles.base import Request, ScaledOracle
from rph._oracles.choice import make_oracle
from rph._oracles.mixed_integer import MixedIntegerOracle, mixed_integer_oracles
from rph._program.family import Family, count_entries
from rph._program.model_class import ModelClass
from rph._types import Ints, StopCheck

T = TypeVar("T")


@dataclass(eq=False)
class Shard:
    source: Source | None = None
    """Kept only if a solver will ask for the arrays again."""
    oracle: ScaledOracle | None = None
    mips: dict[int, MixedIntegerOracle] = field(default_factory=dict)
    """By scenario, for an integer problem. Its `oracle` is that of the relaxation."""
    subtrees: _core.Subtrees | None = None
    """In place of `oracle` for Benders decomposition."""

    def visit(self, scenarios: Ints, task_for: TaskFor[T], stop: StopCheck) -> list[T]:
        """The `Visit` of a shard that has every scenario."""
        return [task_for(scenarios)(dict.fromkeys(scenarios.tolist(), self), stop)]


Task = Callable[[dict[int, Shard], StopCheck], T]
"""Work on some scenarios, other than the oracle's calls. It gets the shard of each."""
TaskFor = Callable[[Ints], Task[T]]


class Visit(Protocol):
    def __call__(self, scenarios: Ints, task_for: TaskFor[T], stop: StopCheck) -> list[T]:
        """Runs a task on each worker that has some of these. Empty if `stop()` comes first."""


@dataclass(frozen=True, eq=False)
class Deployment:
    """A problem's scenarios, ready to be solved."""

    model_class: ModelClass
    oracle: ScaledOracle
    """For an integer problem, the relaxation's. The search visits the shards' `mips`."""
    visit: Visit
    parallelism: Callable[[], int]
    """How many visits to make at once. It may grow during a run."""
    fingerprint: Callable[[], str]


class ShardSpec(NamedTuple):
    """What a worker needs to make a shard."""

    source: Source
    scenarios: Ints
    request: Request

    def open(self, model_class: ModelClass, stop: StopCheck) -> Shard | None:
        """`model_class` is the whole problem's. None if `stop()` comes first."""
        source, scenarios, request = self
        if isinstance(source, SubtreeSource):
            return Shard(source, subtrees=_core.Subtrees(source.layers, request.workers, FALLBACKS))
        if model_class.kind == "integer":
            if (mips := mixed_integer_oracles(source.families(scenarios), stop)) is None:
                return None
            relaxed = replace(request, name="auto", options={})
            return Shard(source, make_oracle(source, scenarios, relaxed, model_class), mips)
        needs_polish = isinstance(source, RiskSource) and source.ignores_low_costs
        if model_class.kind == "nonconvex":
            if (models := source.as_models(scenarios, stop)) is None:
                return None
            source = models
        oracle = make_oracle(source, scenarios, request, model_class)
        return Shard(source if needs_polish else None, oracle)

    def pack(self, same_machine: bool) -> bytes:
        # Importing the user's module in a new process would run it again, and miss later changes.
        if same_machine and (modules := _users_modules(self.source)):
            with suppress(Exception), ExitStack() as stack:
                for module in modules:
                    if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                        cloudpickle.register_pickle_by_value(module)
                        stack.callback(cloudpickle.unregister_pickle_by_value, module)
                return bytes(cloudpickle.dumps(self))
        try:
            return bytes(cloudpickle.dumps(self))
        except Exception as error:
            threads = ", or pass run_in='threads' to Problem.from_oracle" * same_machine
            raise ModelError(
                f"the problem cannot be sent to a worker ({error}); open files, locks and "
                f"connections inside your function, not outside it{threads}"
            ) from error

    @staticmethod
    def unpack(packed: bytes) -> ShardSpec:
        try:
            spec: ShardSpec = pickle.loads(packed)
        except Exception as error:
            raise ModelError(
                f"a worker cannot unpack the problem ({type(error).__name__}: {error}); every "
                "module that your functions use must be installed on the workers (on a cluster, "
                "client.upload_file can send one)"
            ) from error
        return spec


def families_of(shards: dict[int, Shard], stop: StopCheck, with_risk: bool) -> list[Family]:
    """The arrays of a task's scenarios."""
    families = []
    for shard in dict.fromkeys(shards.values()):
        assert shard.source is not None
        own = np.array([scenario for scenario, holder in shards.items() if holder is shard])
        families += (shard.source if with_risk else risk_neutral(shard.source)).families(own)
    return families


def fetch(
    visit: Visit, scenarios: Ints, most_entries: float, stop: StopCheck, with_risk: bool
) -> list[Family]:
    """These scenarios' arrays, or none if they have more matrix entries than `most_entries`."""
    if sum(visit(scenarios, lambda _: partial(_count, with_risk), stop)) > most_entries:
        return []
    parts = visit(scenarios, lambda _: partial(families_of, with_risk=with_risk), stop)
    return [family for part in parts for family in part]


def _count(with_risk: bool, shards: dict[int, Shard], stop: StopCheck) -> int:
    return count_entries(families_of(shards, stop, with_risk))


def _users_modules(source: Source) -> list[ModuleType]:
    """Those that define a user's oracle, and are not installed."""
    if not isinstance(source, CustomSource):
        return []
    functions = [getattr(f, "func", f) for f in (source.prox, source.prox_fixed, source.bound)]
    modules = [sys.modules.get(getattr(function, "__module__", "")) for function in functions]
    installed = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    return [
        module
        for module in modules
        if module is not None
        and (file := getattr(module, "__file__", None) or "").endswith(".py")
        and not any(map(Path(file).is_relative_to, installed))
    ]
