"""Names for common types."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

StopCheck: TypeAlias = Callable[[], bool]
"""Long work polls this, and gives up once it is true."""


def never() -> bool:
    """The `StopCheck` of work that runs to its end."""
    return False
