"""A model whose constants vary, through the same reductions as a single scenario's."""

from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import QuadForm, decomp_quad
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from scipy.sparse import csc_array

from rph._frontends.cvxpy.conic import Conic, Entries
from rph._frontends.cvxpy.expressions import dense
from rph._frontends.cvxpy.general import conic_of, named_backend, prepared
from rph._frontends.cvxpy.linear import linear_form
from rph._frontends.cvxpy.tape import Tape
from rph._frontends.cvxpy.tracing import Tracer
from rph._frontends.cvxpy.variation import Folder


def traced_form(model: Any, listed: list[Any], folder: Folder, tape: Tape) -> Conic:
    """As `linear_form` or else `general_form`, with entries in the tape's slots."""
    tracer = Tracer(folder, tape)
    if (conic := linear_form(model, listed, tracer.entries)) is not None:
        return conic
    problem, chain, probes = prepared(model, listed)
    written = problem.constraints[: len(model.constraints)]
    own = {QuadForm: partial(_factorised, folder)}
    chain.get(Dcp2Cone).cone_canon_methods = CANON_METHODS | own
    *reductions, stuffing, target = chain.reductions
    for reduction in reductions:
        problem = reduction.apply(problem)[0]
    program = stuffing.apply(problem)[0]
    conic = conic_of(target.apply(program)[0], probes, written)

    height, width, objective = program.constr_size, program.x.size, problem.objective
    sides = [side for constraint in program.constraints for side in constraint.args]
    backend = stuffing.canon_backend or named_backend(cp.Problem(objective, program.constraints))
    entries = tracer.entries([*sides, objective.expr], program.var_id_to_col, width, backend)

    # The target interleaves the rows of cones and negates others. Numbered rows show how.
    rows = np.arange(height)
    program.A = csc_array((rows + 1.0, rows, [0, height]), (height * (width + 1), 1))
    moved = Entries.of(target.apply(program)[0].A, height)
    places, signs = np.full(height + 1, height), np.ones(height + 1)
    origins = abs(moved.value).astype(np.int64) - 1
    places[origins], signs[origins] = moved.row, np.sign(moved.value)
    entries = entries._replace(row=places[entries.row], value=signs[entries.row] * entries.value)
    return replace(conic, entries=entries, hessian=tracer.hessian)


def _factorised(folder: Folder, form: Any, arguments: list[Any], solver_context: Any) -> Any:
    """CVXPY's cone for a quadratic form, with a factorisation for each scenario's matrix."""
    if not folder.varies(arguments[1]):
        return CANON_METHODS[QuadForm](form, arguments, solver_context)
    scales, roots = [], []
    for scale, positive, negative in map(decomp_quad, folder.values(arguments[1])):
        scales.append(scale if positive.size else -scale)
        roots.append(dense(positive if positive.size else negative).T)
        if bool(positive.size) == bool(negative.size) or roots[-1].shape != roots[0].shape:
            raise NotImplementedError("a matrix that is zero or indefinite, or whose rank varies")
    scale, root = cp.Constant(np.nan), cp.Constant(np.full(roots[0].shape, np.nan))
    folder.add(scale, scales.__getitem__)
    folder.add(root, roots.__getitem__)
    squares = cp.sum_squares(root @ arguments[0])
    height, constraints = CANON_METHODS[type(squares)](squares, squares.args, solver_context)
    return scale * height, constraints
