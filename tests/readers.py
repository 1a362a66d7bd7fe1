"""Other solvers' answers to files."""

import highspy
from optional import require


def highs(path):
    """Solved, to a gap of 0."""
    model = highspy.Highs()
    model.silent()
    model.setOptionValue("mip_rel_gap", 1e-9)
    # At the default, a penalty of 1e4 on a slack shows in the fifth digit.
    model.setOptionValue("mip_feasibility_tolerance", 1e-9)
    assert model.readModel(str(path)) != highspy.HighsStatus.kError
    model.run()
    return model


def highs_optimum(path):
    model = highs(path)
    assert model.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return model.getObjectiveValue()


def scip_optimum(*paths):
    model = require("pyscipopt").Model()
    model.hideOutput()
    model.setParam("numerics/feastol", 1e-9)
    for path in paths:
        model.readProblem(str(path))
    model.optimize()
    assert model.getStatus() == "optimal"
    return model.getObjVal()


def scip_smps_optimum(stem):
    return scip_optimum(*(f"{stem}.{ending}" for ending in ("cor", "tim", "sto")))
