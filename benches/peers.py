"""Other solvers, on one thread and stopped at rph's accuracy: PIQP, Clarabel and HiGHS on the
extensive form of any case, and SCIP's Benders decomposition on a public instance.

Reading, laying out and scaling the form are not timed. A solver's own set-up is. A solver raises
NotImplementedError for a case that it does not take.
"""

import math
import os
from typing import Any

import harness
import numpy as np
from harness import Job
from scipy import sparse

from rph._program.flat import FlatProgram
from rph._program.scaling import natural_scaling

TOL = 2e-4
"""An answer that is further than this from the optimum does not count."""
PIQP = {"eps_duality_gap_rel": 1e-4, "eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 300}
CLARABEL = {"tol_gap_rel": 1e-4, "tol_feas": 1e-6, "max_iter": 400, "max_threads": 1}
HIGHS = {"threads": 1}


def form(name: str) -> tuple[FlatProgram, float]:
    """The extensive form, and the factor from its objective to the model's. It is scaled unless
    its units are mild, since the solvers fail on many models in real units."""
    problem = harness.load(name)
    program = harness.extensive_form(problem).normalised()
    sign, scaling = -1 if problem._compiled.layout.maximize else 1, natural_scaling(program)
    if scaling.is_mild:
        return program, sign
    return scaling.apply(program), sign * scaling.objective


def piqp(name: str) -> Job:
    import piqp as library

    program, unit = form(name)
    if program.cones or program.integer.any():
        raise NotImplementedError
    lower, upper = program.row_lower, program.row_upper
    equal = lower == upper
    ranged = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    hessian, equalities, ranges = map(
        sparse.csc_matrix, (program.hessian, program.matrix[equal], program.matrix[ranged])
    )
    rows = equalities, upper[equal], ranges, lower[ranged], upper[ranged]
    solver = library.SparseSolver()
    for option, value in PIQP.items():
        setattr(solver.settings, option, value)

    def job() -> tuple[float, dict[str, Any]]:
        solver.setup(hessian, program.cost, *rows, *program.bounds)
        if (status := solver.solve()) != library.PIQP_SOLVED:
            raise RuntimeError(status.name)
        return unit * program.value(solver.result.x), {}

    return job


def clarabel(name: str) -> Job:
    import clarabel as library

    program, unit = form(name)
    if program.integer.any():
        raise NotImplementedError
    # Clarabel wants b - A x in a cone: equalities, then upper sides, lower sides and the cones.
    n, matrix = program.linear_rows, program.matrix
    rows = sparse.vstack([matrix[:n], sparse.eye_array(len(program.cost))], format="csr")
    lower = np.r_[program.row_lower[:n], program.lower]
    upper = np.r_[program.row_upper[:n], program.upper]
    equal = lower == upper
    below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    matrix = sparse.vstack([rows[equal], rows[below], -rows[above], -matrix[n:]], format="csc")
    sides = np.r_[upper[equal], upper[below], -lower[above], -program.row_lower[n:]]
    kinds = {
        "soc": lambda cone: library.SecondOrderConeT(cone.rows),
        "exp": lambda _: library.ExponentialConeT(),
        "pow": lambda cone: library.PowerConeT(cone.exponent),
        "psd": lambda cone: library.PSDTriangleConeT(math.isqrt(2 * cone.rows)),
    }
    cones = [library.ZeroConeT(equal.sum()), library.NonnegativeConeT(below.sum() + above.sum())]
    cones += [kinds[cone.kind](cone) for cone in program.cones]
    hessian, settings = sparse.triu(program.hessian, format="csc"), library.DefaultSettings()
    for option, value in (CLARABEL | {"verbose": False}).items():
        setattr(settings, option, value)

    def job() -> tuple[float, dict[str, Any]]:
        solver = library.DefaultSolver(hessian, program.cost, matrix, sides, cones, settings)
        answer = solver.solve()
        if str(answer.status) not in ("Solved", "AlmostSolved"):
            raise RuntimeError(answer.status)
        return unit * (answer.obj_val + program.constant), {}

    return job


def highs(name: str) -> Job:
    import highspy

    program, unit = form(name)
    if program.cones:
        raise NotImplementedError
    matrix, model = program.matrix.tocsc(), highspy.HighsModel()
    lp, hessian = model.lp_, model.hessian_
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.offset_ = program.cost, program.constant
    lp.col_lower_, lp.col_upper_ = program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    if program.integer.any():
        lp.integrality_ = [highspy.HighsVarType(int(whole)) for whole in program.integer]
    if program.hessian.nnz:
        half = sparse.tril(program.hessian, format="csc")
        hessian.dim_, hessian.start_ = lp.num_col_, half.indptr
        hessian.index_, hessian.value_ = half.indices, half.data
    # HiGHS refuses to run if an earlier solve in this process had another number of threads.
    highspy.Highs.resetGlobalScheduler(True)
    solver = highspy.Highs()
    for option, value in ({"output_flag": False} | HIGHS).items():
        solver.setOptionValue(option, value)

    def job() -> tuple[float, dict[str, Any]]:
        solver.passModel(model)
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(solver.modelStatusToString(solver.getModelStatus()))
        return unit * solver.getObjectiveValue(), {}

    return job


def scip(name: str) -> Job:
    import pyscipopt

    # Once out of memory it prints thousands of lines, whatever it was told.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParam("reading/storeader/usebenders", True)
    model.setParam("limits/gap", harness.TOL)
    for path in harness.paths(name):
        model.readProblem(str(path))

    def job() -> tuple[float, dict[str, Any]]:
        model.optimize()
        if model.getStatus() not in ("optimal", "gaplimit"):
            raise RuntimeError(model.getStatus())
        return model.getPrimalbound(), {}

    return job
