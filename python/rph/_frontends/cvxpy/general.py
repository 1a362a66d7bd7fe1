"""Any convex model, through CVXPY's chain of reductions."""

from collections.abc import Sequence
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.solving_chain import resolve_and_build_chain
from cvxpy.settings import DPP_PARAM_THRESHOLD

from rph._frontends.cvxpy.conic import Columns, Conic, Entries, Input, Row, column_attributes
from rph._frontends.cvxpy.expressions import find
from rph._frontends.cvxpy.lowering import Lowering
from rph._frontends.cvxpy.perspective import scaled_epigraph
from rph._program.family import Cone
from rph._types import Ints


class _Target(CLARABEL):
    """Clarabel's cones, plus bounds and integers, as a solver that only hands back the data."""

    MIP_CAPABLE = True
    BOUNDED_VARIABLES = True
    SUPPORTED_CONSTRAINTS: ClassVar = [
        kind for kind in CLARABEL.SUPPORTED_CONSTRAINTS if kind is not cp.PowConeND
    ]
    MI_SUPPORTED_CONSTRAINTS = SUPPORTED_CONSTRAINTS

    def name(self) -> str:
        return "RPH"

    def apply(self, problem: Any) -> tuple[Any, None]:
        return self.format_constraints(problem, self.EXP_CONE_ORDER), None


def general_form(model: Any, listed: list[Any], merges: bool = True) -> Conic:
    """For a model that is DCP, and DPP if it has parameters. Those must have no attributes.

    CVXPY `merges` atoms that are equal, which makes the rows and columns depend on the data.
    """
    problem, chain, probes = prepared(model, listed)
    if not merges and (key_of := getattr(chain.get(Dcp2Cone), "_make_cache_key", None)):
        chain.get(Dcp2Cone)._make_cache_key = lambda node, *rest: (
            (key := key_of(node, *rest)) and (id(node), key[1])
        )
    return conic_of(chain.apply(problem)[0], probes, problem.constraints[: len(model.constraints)])


def prepared(model: Any, listed: list[Any]) -> tuple[Any, Any, dict[int, list[Any]]]:
    """The problem to reduce, its chain of reductions, and the probes for `conic_of`."""
    variables = find(cp.Variable, [model.objective, *model.constraints, *listed])
    lowering = Lowering(_perspective)
    objective, *constraints = map(lowering.rewrite, [model.objective, *model.constraints])
    # The reductions replace and shrink variables. A constraint `variable == 0` goes through the
    # same changes, so its rows tell where each entry went; they are then thrown away.
    probes = {
        variable.id: [cp.Zero(part) for part in _real_parts(lowering.rewrite(variable))]
        for variable in variables
        if variable.size
    }
    constraints += lowering.constraints + [probe for pair in probes.values() for probe in pair]
    # CVXPY compiles no problem that is without variables.
    problem = cp.Problem(objective, constraints if probes else [*constraints, _idle()])
    chain = resolve_and_build_chain(
        problem, _Target(), enforce_dpp=True, canon_backend=named_backend(problem)
    )
    # Declared bounds stay bounds. But with this set CVXPY also infers bounds for the variables
    # that it adds, and some are false: its interval arithmetic turns the NaN of 0 * inf into 0.
    chain.solver_context.solver_supports_bounds = False
    return problem, chain, probes


def conic_of(program: Any, probes: dict[int, list[Any]], written: Sequence[Any] = ()) -> Conic:
    """From the reductions' output. `probes` are for a variable's real and imaginary parts, and
    `written` are the model's own constraints as the reductions got them."""
    dims, height, width = program.cone_dims, program.constr_size, program.x.size
    cones = (
        *(Cone("soc", size) for size in dims.soc),
        *(Cone("psd", order * (order + 1) // 2) for order in dims.psd),
        *[Cone("exp", 3)] * dims.exp,
        *(Cone("pow", 3, float(exponent)) for exponent in dims.p3d),
    )
    conic_rows = sum(cone.rows for cone in cones)
    if dims.zero + dims.nonneg + conic_rows != height:
        raise NotImplementedError("it needs a kind of cone that rph does not have")
    kinds = np.repeat(
        [Row.ZERO, Row.NONNEG, Row.CONE, Row.OBJECTIVE], [dims.zero, dims.nonneg, conic_rows, 1]
    )
    entries = Entries.of(program.A, height).joined(Entries.of(program.q, 1, first_row=height))

    ends = np.cumsum([constraint.size for constraint in program.constraints]).tolist()
    end_of = {constraint.id: end for constraint, end in zip(program.constraints, ends, strict=True)}
    column_of_row = np.full(height + 1, -1)
    column_of_row[entries.row] = np.where(entries.column < width, entries.column, -1)
    sign_of_row = np.zeros(height + 1)
    # CVXPY negates the rows of equalities.
    sign_of_row[entries.row] = -np.sign(entries.value)

    def located(probe: Any) -> tuple[Ints, Any]:
        rows = end_of[probe.id] - probe.size + np.arange(probe.size).reshape(probe.shape, order="F")
        kinds[rows] = Row.UNUSED
        return np.asarray(column_of_row[rows]), sign_of_row[rows]

    columns = {
        key: Columns(located(real)[0], *(located(imaginary[0]) if imaginary else ()))
        for key, (real, *imaginary) in probes.items()
    }
    reduced = sorted(program.variables, key=lambda variable: program.var_id_to_col[variable.id])
    inputs = [Input(item, program.param_id_to_col[item.id]) for item in program.parameters]
    hessian = Entries.of(program.P, width)
    # The reductions keep a constraint's id, and write it so that CVXPY's dual is the row's.
    spans = {item.id: (end_of[item.id] - item.size, item.size, 1) for item in program.constraints}
    origins = np.array([spans.get(item.id, (0, 0, 1)) for item in written], np.int64).reshape(-1, 3)
    attributes = column_attributes(reduced)
    return Conic(kinds, entries, hessian, *attributes, columns, cones, inputs, origins)


def _real_parts(variable: Any) -> list[Any]:
    return [cp.real(variable), cp.imag(variable)] if variable.is_complex() else [variable]


def _idle() -> Any:
    return cp.Variable() == 0


def named_backend(problem: Any) -> Any:
    """Named where CVXPY would otherwise warn that its default cannot be used."""
    if problem._supports_cpp() and problem._max_ndim() <= 2:
        return None
    large = sum(parameter.size for parameter in problem.parameters()) >= DPP_PARAM_THRESHOLD
    return cp.COO_CANON_BACKEND if large else cp.SCIPY_CANON_BACKEND


def _perspective(function: Any, scale: Any) -> tuple[Any, list[Any]]:
    if find(cp.Parameter, [function]):
        raise cp.error.DPPError("a perspective multiplies its parameters by its scale")
    height = cp.Variable()
    conic = general_form(cp.Problem(cp.Minimize(0), [function <= height]), [])
    return height, scaled_epigraph(conic, [height, *function.variables()], scale)
