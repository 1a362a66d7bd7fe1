"""Models compiled as the first release did it, faults included. Nothing here is ever solved.

A stored result names its problem by a fingerprint of the compiled arrays, so recognising that
release's files takes that release's arrays.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.cvx_attr2constr import CvxAttr2Constr, lower_value

from rph._frontends.cvxpy.conic import Conic
from rph._frontends.cvxpy.expressions import find, listed_expressions, listed_variables, roots_of
from rph._frontends.cvxpy.general import chain_for, conic_of
from rph._frontends.cvxpy.linear import linear_form
from rph._frontends.cvxpy.parameter_source import ParameterSource
from rph._frontends.cvxpy.parameters import lent, present_value
from rph._frontends.cvxpy.pickled import model_digest
from rph._frontends.cvxpy.sources import ModelSource, Written
from rph._frontends.cvxpy.template import make_template
from rph._frontends.global_state import LOCK
from rph._frontends.subproblem import Subproblem
from rph._program.family import Family
from rph._program.merging import merge

_BATCH = 256
"""Scenarios held with all their numbers before only the differences are kept."""


class LegacyCompiler:
    def __init__(self, source: ModelSource, scenarios: int) -> None:
        self._source, self._scenarios = source, scenarios
        self._merged: list[Family] = []
        self._fresh: list[Family] = []
        self._digests: dict[int, str] = {}

    def add(self, scenario: int, written: Written) -> None:
        """A scenario that fails gets no arrays, like one that is not convex."""
        if scenario in self._digests:
            return
        subproblem, values = written
        self._digests[scenario] = ""
        with _quietly(), lent({p: values[p.id] for p in find(cp.Parameter, roots_of(subproblem))}):
            subproblem = _with_constants(subproblem)
            self._digests[scenario] = model_digest(subproblem)
            model, listed = subproblem.model, listed_variables(subproblem)
            conic = linear_form(model, listed) or _general_form(model, listed)[0]
            template = make_template(conic, listed_expressions(subproblem))
            self._fresh.append(template.family(np.array([scenario]), {}))
        if len(self._fresh) == _BATCH:
            self._merged, self._fresh = self._merged + merge(self._fresh), []

    def families(self) -> list[Family] | None:
        """None if some scenario has no arrays."""
        with LOCK:
            if isinstance(self._source, ParameterSource):
                with _quietly():
                    return [_together(self._source, self._scenarios)]
            for scenario in range(self._scenarios):
                if scenario not in self._digests:
                    self.add(scenario, self._source.written(scenario))
        families = self._merged + self._fresh
        is_whole = sum(len(family.scenarios) for family in families) == self._scenarios
        return merge(families) if is_whole else None

    def digests(self) -> list[str]:
        """Of the scenarios' expressions, after `families` gave None."""
        return [self._digests[scenario] for scenario in range(self._scenarios)]


@contextmanager
def _quietly() -> Iterator[None]:
    with suppress(Exception), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _together(source: ParameterSource, scenarios: int) -> Family:
    """Raises where that release compiled scenario by scenario."""
    subproblem, parameters = source.model, _parameters(source.model)
    if any(parameter.is_complex() for parameter in parameters):
        raise NotImplementedError("complex parameters")
    own = {parameter: parameter._value for parameter in parameters}
    try:
        for parameter in parameters:
            parameter._value = None
        conic, originals = _general_form(subproblem.model, listed_variables(subproblem))
    finally:
        for parameter, value in own.items():
            parameter._value = value
    if any(np.isnan(cone.exponent) for cone in conic.cones):
        raise NotImplementedError("a parameter in an exponent")
    tables = {}
    for reduced, _ in conic.inputs:
        original = originals.get(reduced.id, reduced)
        if isinstance(original, cp.CallbackParam):
            table = present_value(original)
        else:
            table = source.tables[original.id].block(slice(None))
        entries = lower_value(original, np.arange(original.size).reshape(original.shape))
        tables[reduced.id] = table.reshape(-1, original.size)[:, np.ravel(entries)]
    return make_template(conic, listed_expressions(subproblem)).family(np.arange(scenarios), tables)


def _general_form(model: Any, listed: list[Any]) -> tuple[Conic, dict[int, Any]]:
    """Also the symmetric, diagonal and sparse parameters, by the id of what CVXPY swaps in."""
    probes = {variable.id: cp.Zero(variable) for variable in listed}
    probed = cp.Problem(model.objective, [*model.constraints, *probes.values()])
    chain = chain_for(probed, keep_bounds=all(map(_has_plain_bounds, probed.variables())))
    conic = conic_of(chain.apply(probed)[0], {key: [probe] for key, probe in probes.items()})
    swapped = chain.get(CvxAttr2Constr)._parameters
    return conic, {reduced.id: original for original, reduced in swapped.items()}


def _has_plain_bounds(variable: Any) -> bool:
    return variable.bounds is None or (
        not variable._has_dim_reducing_attr
        and all(isinstance(bound, np.ndarray) or np.isscalar(bound) for bound in variable.bounds)
    )


def _parameters(subproblem: Subproblem) -> list[Any]:
    owners = [subproblem.model, *listed_variables(subproblem)]
    return list({item.id: item for owner in owners for item in owner.parameters()}.values())


def _with_constants(subproblem: Subproblem) -> Subproblem:
    swaps = {id(item): cp.Constant(present_value(item)) for item in _parameters(subproblem)}
    if not swaps:
        return subproblem
    model = subproblem.model
    for variable in [*model.variables(), *listed_variables(subproblem)]:
        if id(variable) not in swaps and variable.parameters():
            bounds = [getattr(bound, "value", bound) for bound in variable.bounds]
            attributes = variable.attributes | {"bounds": bounds}
            swaps[id(variable)] = cp.Variable(variable.shape, variable.name(), **attributes)

    def swapped(node: Any) -> Any:
        if id(node) in swaps or not node.parameters():
            return swaps.get(id(node), node)
        args, data = list(map(swapped, node.args)), node.get_data() or []
        if not any(map(_is_parametric, data)):
            return node.copy(args)
        return type(node)(*args, *(item.value if _is_parametric(item) else item for item in data))

    return Subproblem(
        cp.Problem(swapped(model.objective), list(map(swapped, model.constraints))),
        [{name: swapped(item) for name, item in stage.items()} for stage in subproblem.stages],
    )


def _is_parametric(item: Any) -> bool:
    return isinstance(item, cp.Expression) and bool(item.parameters())
