"""Other solvers on a public instance, at their own defaults: HiGHS and Clarabel on the extensive
form, and SCIP's Benders decomposition. Reading and laying out the form are not timed."""

import os
from typing import Any

import harness
import numpy as np
from harness import Job


def highs(name: str) -> Job:
    import highspy

    program, solver = harness.extensive_form(harness.load(name)), highspy.Highs()
    solver.setOptionValue("output_flag", False)
    matrix, lp = program.matrix.tocsc(), highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.offset_ = program.cost, program.constant
    lp.col_lower_, lp.col_upper_ = program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    if program.integer.any():
        lp.integrality_ = [highspy.HighsVarType(int(whole)) for whole in program.integer]
        solver.setOptionValue("threads", 1)
    solver.passModel(lp)

    def job() -> tuple[float, dict[str, Any]]:
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(solver.modelStatusToString(solver.getModelStatus()))
        return solver.getObjectiveValue(), {}

    return job


def clarabel(name: str) -> Job:
    import clarabel as library
    from scipy import sparse

    program = harness.extensive_form(harness.load(name))
    rows = sparse.vstack([program.matrix, sparse.eye_array(len(program.cost))], format="csr")
    lower, upper = np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]
    equal = lower == upper
    below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    matrix = sparse.vstack([rows[equal], rows[below], -rows[above]], format="csc")
    sides, hessian = np.r_[upper[equal], upper[below], -lower[above]], program.hessian.tocsc()
    cones = [library.ZeroConeT(equal.sum()), library.NonnegativeConeT(below.sum() + above.sum())]
    settings = library.DefaultSettings()
    settings.verbose = False

    def job() -> tuple[float, dict[str, Any]]:
        # The constructor scales and orders the matrix, which is part of solving.
        answer = library.DefaultSolver(
            hessian, program.cost, matrix, sides, cones, settings
        ).solve()
        if str(answer.status) not in ("Solved", "AlmostSolved"):
            raise RuntimeError(answer.status)
        return answer.obj_val + program.constant, {}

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
