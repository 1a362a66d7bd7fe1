"""Worker processes, for oracles that hold the GIL or are not thread-safe."""

from rph._oracles.pool.packing import pack
from rph._oracles.pool.pool import Pool

__all__ = ["Pool", "pack"]
