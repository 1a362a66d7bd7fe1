"""The Pyomo model that is to get a scenario's values, and the check that it is that scenario's."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from pyomo.core import Block, Constraint, Param, Var, quicksum

from rph._errors import ModelError
from rph._frontends.pyomo.across import ExcessRow, as_constraint
from rph._frontends.pyomo.components import NameCache
from rph._frontends.pyomo.listing import indexed_of
from rph._frontends.pyomo.scenario import Compiler
from rph._frontends.pyomo.signature import are_alike, signature_of
from rph._program.indices import split_name
from rph._program.pyomo_models import KeptExcess
from rph._results.data import ResultData

T = TypeVar("T")

_REMEDY = "build the model just as it was built for the solve"


class Target:
    def __init__(self, result: ResultData, model: Any, scenario: int) -> None:
        models = result._layout.pyomo_models
        if models is None and result._layout.pyomo_order is None and not result._layout.pyomo_names:
            raise ModelError(
                "the result is not of a Pyomo model, so nothing was written; read it with "
                "decision(), dual() or to_frame()"
            )
        if models is None or len(models.signatures) != len(result.x):
            raise ModelError(
                "the result does not say which Pyomo models it is of, as one from an earlier "
                "release does not; solve the problem again with start=result"
            )
        self.result, self.models, self.scenario = result, models, scenario
        self._model, self._names = model, NameCache()
        pairs = zip(models.listed[scenario], result.x[scenario].tolist(), strict=True)
        self.known = {name: number for name, number in pairs if name}
        """The result's values, by the names of this model's variables."""
        self.excesses = [
            own
            for own in models.excesses[scenario]
            if own.constraint or any(n not in self.known for _, names in own.terms for n in names)
        ]
        self.parameters = self._parameters()
        """Those that `from_parameters` sets, each with its value in the scenario."""
        names = [own.constraint for own in self.excesses if own.constraint]
        constraints = self._all(Constraint) if names else {}
        self.across_constraints = {n: self._one(constraints, n, "constraint") for n in names}

    def compiled(self) -> tuple[Compiler, bool]:
        """With the parameters set. Also whether its constraints have the names that they had."""
        rows = [self._excess_row(own) for own in self.excesses]
        try:
            compiled = Compiler(self._model, (), self._names, False, rows)
        except ModelError as error:
            raise self.refusal(f"{error}; {_REMEDY}") from error
        is_alike, has_same_names = are_alike(self.models.signatures, *signature_of(compiled))
        if is_alike[self.scenario]:
            return compiled, bool(has_same_names[self.scenario])
        if is_alike.any():
            other = self._title(int(np.argmax(is_alike)))
            raise self.refusal(
                f"it is that of scenario {other}; pass scenario={other}, or give it the data of "
                "the scenario that you want"
            )
        for name in self.known.keys() - compiled.column_names:
            self.variable(name)
        raise self.refusal(
            "its data, constraints, bounds, fixed variables or objective are not those that were "
            f"solved; {_REMEDY}, for that scenario"
        )

    def variable(self, name: str) -> Any:
        return self._one(self._variables, name, "variable")

    def refusal(self, cause: str) -> ModelError:
        return ModelError(
            f"nothing was written, since the model does not fit scenario "
            f"{self._title(self.scenario)}: {cause}"
        )

    def _title(self, scenario: int) -> str:
        names = self.result._tree._names
        return repr(names[scenario] if names and isinstance(names[scenario], str) else scenario)

    @cached_property
    def _variables(self) -> dict[str, Any]:
        return self._all(Var)

    def _parameters(self) -> list[tuple[Any, float]]:
        if not (names := self.models.parameters):
            return []
        stems, found = {split_name(name)[0] for name in names}, dict[str, Any]()
        for component in self._components(Param):
            if component.mutable and split_name(component.name)[0] in stems:
                found |= self._by_name(indexed_of(component, Param, repr(component.name)).members)
        members = [self._one(found, name, "mutable Param") for name in names]
        return list(zip(members, self.models.values[self.scenario].tolist(), strict=True))

    def _excess_row(self, kept: KeptExcess) -> ExcessRow:
        if kept.constraint:
            constraint = self.across_constraints[kept.constraint]
            lower, body, upper = constraint.to_bounded_expression()
            lower = None if kept.lower is None else lower
            upper = None if kept.upper is None else upper
        else:
            # A listed variable goes in as its value, since it may be another model's.
            body = quicksum(
                factor
                * math.prod(self.known[n] if n in self.known else self.variable(n) for n in names)
                for factor, names in kept.terms
            )
            lower, upper, constraint = (
                kept.lower,
                kept.upper,
                as_constraint((kept.lower, body, kept.upper)),
            )
        return ExcessRow(kept.name, kept.place, constraint, (lower, body, upper), kept.factor)

    def _one(self, found: dict[str, T], name: str, kind: str) -> T:
        if name not in found:
            raise self.refusal(f"it has no {kind} {name!r}; {_REMEDY}")
        return found[name]

    def _all(self, kind: Any) -> dict[str, Any]:
        return self._by_name([data for own in self._components(kind) for data in own.values()])

    def _by_name(self, members: list[Any]) -> dict[str, Any]:
        return dict(zip(self._names(members), members, strict=True))

    def _components(self, kind: Any) -> Iterable[Any]:
        """Also those of any model around it, and of all kinds of blocks, active or not."""
        pending, seen = [self._model.model()], set()
        while pending:
            if id(block := pending.pop()) not in seen:
                seen.add(id(block))
                for component in block.component_objects(descend_into=False):
                    if isinstance(component, Block):
                        pending += component.values()
                    elif component.ctype is kind:
                        yield component
