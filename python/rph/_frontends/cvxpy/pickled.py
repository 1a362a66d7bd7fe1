"""CVXPY models that have no form as arrays, kept as bytes that can go to other processes."""

from __future__ import annotations

import hashlib
import math
import pickle
from dataclasses import dataclass, replace
from typing import NamedTuple

import cloudpickle
import cvxpy as cp
import numpy as np
from scipy.sparse import issparse

from rph._errors import ModelError
from rph._frontends.base import Source
from rph._frontends.cvxpy.expressions import listed_expressions
from rph._frontends.global_state import next_id, reserve_ids
from rph._frontends.subproblem import Subproblem
from rph._program.family import Family
from rph._program.layout import Layout
from rph._program.model_class import ModelClass
from rph._types import Ints, StopCheck, never


class PickledModel(NamedTuple):
    pickled: bytes
    next_id: int
    digest: str
    """Of the expressions and their numbers, whatever ids and names CVXPY gave them."""

    @classmethod
    def of(cls, subproblem: Subproblem) -> PickledModel:
        model = subproblem.model
        # A new problem object, since one that has been solved holds its solver.
        parts = (model.objective, model.constraints, subproblem.stages)
        return cls(cloudpickle.dumps(parts), next_id(), model_digest(subproblem))

    def load(self) -> Subproblem:
        reserve_ids(self.next_id)
        objective, constraints, stages = pickle.loads(self.pickled)
        return Subproblem(cp.Problem(objective, constraints), stages)


@dataclass(eq=False)
class NonconvexSource(Source):
    layout: Layout
    models: dict[int, PickledModel]
    reason: str
    """Why there are no arrays."""

    def subproblem(self, scenario: int) -> Subproblem:
        return self.models[scenario].load()

    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass:
        return ModelClass("nonconvex", self.reason)

    def families(self, scenarios: Ints) -> list[Family]:
        raise ModelError(self.reason)

    def portion(self, scenarios: Ints) -> NonconvexSource:
        return replace(self, models={s: self.models[s] for s in scenarios.tolist()})


def models_of(source: Source, scenarios: Ints) -> list[PickledModel]:
    """Of a nonconvex problem without a risk measure."""
    models = source.as_models(scenarios, never)
    assert isinstance(models, NonconvexSource)
    return [models.models[scenario] for scenario in scenarios.tolist()]


def typical_price(subproblem: Subproblem) -> float:
    """About what the objective changes by when its variables move by 1."""
    cost, slopes = subproblem.model.objective.expr, []
    for variable in cost.variables():
        variable.save_value(variable.project(np.ones(variable.shape)))
    with np.errstate(all="ignore"):
        for variable in cost.variables():
            before, value = cost.value, variable.value
            variable.save_value(value + 1e-4)
            slopes += [abs(np.sum(cost.value - before)) / 1e-4 / variable.size] * variable.size
            variable.save_value(value)
    telling = [slope for slope in slopes if 0 < slope < math.inf]
    return float(np.median(telling)) * math.sqrt(len(telling)) if telling else 1.0


def model_digest(subproblem: Subproblem) -> str:
    model, digest = subproblem.model, hashlib.sha256()
    pending = [model.objective, *model.constraints, *listed_expressions(subproblem)]
    seen: dict[int, int] = {}
    while pending:
        node = pending.pop()
        if isinstance(node, cp.Expression | cp.Constraint | cp.Minimize | cp.Maximize):
            if id(node) in seen:
                digest.update(f"again {seen[id(node)]};".encode())
                continue
            seen[id(node)] = len(seen)
            text = f"{type(node).__name__}{getattr(node, 'shape', '')}"
            if isinstance(node, cp.Variable):
                pending.append(list(node.attributes.values()))
            elif isinstance(node, cp.Constant):
                pending.append(node.value)
            else:
                # A constraint's data is only its id.
                pending += [node.args, node.get_data() if isinstance(node, cp.Expression) else None]
        elif isinstance(node, list | tuple):
            text = f"list {len(node)}"
            pending += node
        elif issparse(node):
            text, entries = "sparse", node.tocoo()
            pending += [entries.data, *entries.coords]
        elif isinstance(node, np.ndarray):
            text = f"array {node.shape} {node.dtype}"
            digest.update(node.tobytes())
        else:
            text = repr(node)
        digest.update(f"{text};".encode())
    return digest.hexdigest()
