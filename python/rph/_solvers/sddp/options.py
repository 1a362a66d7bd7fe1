"""The settings of a run of SDDP, as the core takes them."""

from typing import Literal, NamedTuple


class Options(NamedTuple):
    """`rph_core::sddp::Settings`, and the memory for the cuts."""

    tol: float
    insists: bool
    seed: int
    threads: int
    cost_unit: float
    cut_bytes: float
    role: Literal["alone", "driver", "worker"] = "alone"
