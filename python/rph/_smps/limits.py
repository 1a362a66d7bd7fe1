"""Sizes past which the reader refuses at once, rather than run out of memory."""

MAX_BYTES = 512 * 2**20
"""Of one file, after decompression."""
MAX_LINE = 10_000
MAX_STAGES = 10_000
MAX_SCENARIOS = 1_000_000
MAX_NUMBERS = 200_000_000
"""Scenarios times (random entries + stages)."""
