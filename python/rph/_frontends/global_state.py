"""Guards for what the modelling libraries share among all models."""

import sys
import threading

LOCK = threading.RLock()
"""For building and compiling. CVXPY numbers its objects from a counter that has no lock, and a
Pyomo model is changed for a moment while it is compiled."""


def next_id() -> int:
    """CVXPY's counter, or 0 if CVXPY is not in use."""
    module = sys.modules.get("cvxpy.lin_ops.lin_utils")
    return int(module.ID_COUNTER.count) if module else 0


def reserve_ids(count: int) -> None:
    """A new CVXPY variable that got the id of an unpickled one would silently be taken for it."""
    if count:
        from cvxpy.lin_ops.lin_utils import ID_COUNTER

        ID_COUNTER.count = max(ID_COUNTER.count, count)
