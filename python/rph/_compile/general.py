"""Any convex model, through CVXPY's chain of reductions."""

from __future__ import annotations

from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PowConeND, Zero
from cvxpy.reductions.cvx_attr2constr import CvxAttr2Constr, lower_value
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.solving_chain import resolve_and_build_chain
from cvxpy.settings import DPP_PARAM_THRESHOLD

from rph._arrays import Ints
from rph._compile.conic import Conic, Entries, Input, Row, column_attributes, has_plain_bounds
from rph._model.program import Cone


class _Target(CLARABEL):
    """Clarabel's cones, plus integers, as a solver that only hands back the data."""

    MIP_CAPABLE = True
    SUPPORTED_CONSTRAINTS: ClassVar = [
        kind for kind in CLARABEL.SUPPORTED_CONSTRAINTS if kind is not PowConeND
    ]
    MI_SUPPORTED_CONSTRAINTS = SUPPORTED_CONSTRAINTS

    def __init__(self, keep_bounds: bool) -> None:
        super().__init__()
        self.BOUNDED_VARIABLES = keep_bounds

    def name(self) -> str:
        return "RPH"

    def apply(self, problem: Any) -> tuple[Any, None]:
        return self.format_constraints(problem, self.EXP_CONE_ORDER), None


def general_form(model: Any, listed: list[Any]) -> Conic:
    """For a model that is DCP, and DPP if it has parameters."""
    # The reductions replace and shrink variables. A constraint `variable == 0` goes through the
    # same changes, so its rows tell where each entry went; they are then thrown away.
    probes = {variable.id: Zero(variable) for variable in listed}
    probed = cp.Problem(model.objective, [*model.constraints, *probes.values()])
    target = _Target(keep_bounds=all(map(has_plain_bounds, probed.variables())))
    chain = resolve_and_build_chain(
        probed, target, enforce_dpp=True, canon_backend=_backend(probed)
    )
    program = chain.apply(probed)[0]

    dims, height, width = program.cone_dims, program.constr_size, program.x.size
    cones = (
        *(Cone("soc", size) for size in dims.soc),
        *(Cone("psd", order * (order + 1) // 2) for order in dims.psd),
        *[Cone("exp", 3)] * dims.exp,
        *(Cone("pow", 3, float(exponent)) for exponent in dims.p3d),
    )
    kinds = np.repeat(
        [Row.ZERO, Row.NONNEG, Row.CONE, Row.OBJECTIVE],
        [dims.zero, dims.nonneg, height - dims.zero - dims.nonneg, 1],
    )
    entries = Entries.of(program.A, height).joined(Entries.of(program.q, 1, first_row=height))

    ends = np.cumsum([constraint.size for constraint in program.constraints]).tolist()
    end_of = {constraint.id: end for constraint, end in zip(program.constraints, ends, strict=True)}
    rows = {
        key: slice(end_of[probe.id] - probe.size, end_of[probe.id]) for key, probe in probes.items()
    }
    for span in rows.values():
        kinds[span] = Row.UNUSED
    column_of_row = np.full(height + 1, -1)
    column_of_row[entries.row] = entries.column

    def columns_of(variable: Any) -> Ints:
        return column_of_row[rows[variable.id]].reshape(variable.shape, order="F")

    variables = sorted(program.variables, key=lambda variable: program.var_id_to_col[variable.id])
    hessian = Entries.of(program.P, width)
    inputs = _inputs(program, chain)
    return Conic(kinds, entries, hessian, *column_attributes(variables), columns_of, cones, inputs)


def _backend(problem: Any) -> Any:
    """Named where CVXPY would otherwise warn that its default cannot be used."""
    if problem._supports_cpp() and problem._max_ndim() <= 2:
        return None
    large = sum(parameter.size for parameter in problem.parameters()) >= DPP_PARAM_THRESHOLD
    return cp.COO_CANON_BACKEND if large else cp.SCIPY_CANON_BACKEND


def _inputs(program: Any, chain: Any) -> list[Input]:
    """CVXPY swaps a symmetric, diagonal or sparse parameter for one of its free entries."""
    swapped = chain.get(CvxAttr2Constr)._parameters
    originals = {reduced.id: original for original, reduced in swapped.items()}
    inputs = []
    for parameter in program.parameters:
        original = originals.get(parameter.id, parameter)
        index = np.arange(original.size).reshape(original.shape)
        entries = np.ravel(lower_value(original, index), order="F")
        inputs.append(Input(original, program.param_id_to_col[parameter.id], entries))
    return inputs
