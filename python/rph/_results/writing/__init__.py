"""Putting a result's values and prices into the user's own objects."""

import math
import sys
from collections.abc import Hashable
from typing import Any

import numpy as np

from rph._errors import ModelError
from rph._results.data import ResultData
from rph._results.policy import scenario_index


def write(result: ResultData, target: Any, scenario: Hashable) -> None:
    if not (math.isfinite(result.objective) and np.isfinite(result.x).all()):
        raise ModelError(
            f"the result ({result.status}) has no feasible policy, so nothing was written"
        )
    if _is_a(target, "pyomo.core.base.block", "BlockData"):
        from rph._results.writing.pyomo import write_pyomo

        return write_pyomo(result, target, scenario_index(scenario, result._tree, result._layout))
    if _is_a(target, "linopy", "Model"):
        from rph._results.writing.linopy import write_linopy

        return write_linopy(result, target)
    if _is_a(target, "pypsa", "Network"):
        from rph._results.writing.pypsa import write_pypsa

        return write_pypsa(result, target)
    raise ModelError(
        "write_to takes a PyPSA network, a linopy model or a Pyomo model, not "
        f"{type(target).__name__}; read other results with decision(), dual() or to_frame()"
    )


def _is_a(target: object, module: str, kind: str) -> bool:
    """No library is imported for this: the user who has its objects has done so."""
    return module in sys.modules and isinstance(target, getattr(sys.modules[module], kind))
