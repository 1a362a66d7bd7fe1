"""Which solvers there are, and how to install one that is missing."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from rph._errors import ModelError
from rph._options import did_you_mean
from rph._program.model_class import ModelClass

GET_IPOPT = (
    "install it with pip install cyipopt, on Debian after apt install "
    "coinor-libipopt-dev liblapack-dev libblas-dev pkg-config, or with conda install -c "
    "conda-forge cyipopt"
)
_PACKAGES = {
    "cbc": "cylp",
    "copt": "coptpy",
    "glop": "ortools",
    "glpk": "cvxopt",
    "glpk_mi": "cvxopt",
    "gurobi": "gurobipy",
    "ecos_bb": "ecos",
    "nag": "naginterfaces",
    "pdlp": "ortools",
    "proxqp": "proxsuite",
    "scip": "pyscipopt",
    "sdpa": "sdpa-python",
}
_SAME_NAME = "cplex cvxopt daqp ecos mosek osqp piqp qoco qpalm scs xpress"


def has_ipopt() -> bool:
    return find_spec("cyipopt") is not None


def check_nonconvex(oracle: str, model_class: ModelClass) -> None:
    """Raise unless IPOPT is to take a model that has no arrays, and can."""
    if model_class.kind == "own" or oracle not in ("auto", "ipopt"):
        raise ModelError(model_class.reason)
    if not has_ipopt():
        raise ModelError(f"{model_class.reason}. IPOPT is not installed; {GET_IPOPT}")


def check_oracle(oracle: object) -> str:
    """The name of a solver that is installed, in lower case."""
    if not isinstance(oracle, str):
        raise ModelError(
            f"oracle is {oracle!r}; give a name such as 'auto' or 'osqp', and functions of your "
            "own to Problem.from_oracle"
        )
    name = oracle.lower()
    if name == "ipopt" and not has_ipopt():
        raise ModelError(f"IPOPT is not installed; {GET_IPOPT}")
    if name in ("auto", "clarabel", "highs", "interior", "ipopt") or (
        name == "osqp" and find_spec("osqp")
    ):
        return name
    from cvxpy.reductions.solvers import defines

    known = {solver.lower() for solver in [*defines.SOLVER_MAP_CONIC, *defines.SOLVER_MAP_QP]}
    installed = sorted(solver.lower() for solver in defines.INSTALLED_SOLVERS)
    if name in installed:
        return name
    if name in known or name.upper() in defines.SOLVER_MAP_NLP:
        package = name if name in _SAME_NAME.split() else _PACKAGES.get(name)
        how = f"pip install {package}" if package else "the steps at https://www.cvxpy.org/install"
        raise ModelError(f"the solver {name.upper()} is not installed; install it with {how}")
    choices = ["auto", "interior", *installed]
    raise ModelError(
        f"oracle cannot be {oracle!r}{did_you_mean(name, choices)} The choices here are "
        f"{', '.join(map(repr, choices))}."
    )


def check_oracle_options(options: object, oracle: str) -> dict[str, Any]:
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise ModelError(f"oracle_options is {options!r}; give a dict from option name to value")
    if options and oracle == "interior":
        raise ModelError("oracle='interior' takes no oracle_options; leave them out")
    if options and oracle == "auto":
        raise ModelError("oracle_options belong to one solver; name it, as in oracle='ipopt'")
    return dict(options)
