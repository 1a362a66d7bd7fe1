"""Sizes past which the reader refuses at once, rather than run out of memory."""

MAX_BYTES = 512 * 2**20
"""Of one file, after decompression."""
MAX_LINES = 20_000_000
MAX_LINE_LENGTH = 10_000
MAX_STAGES = 10_000
MAX_SCENARIOS = 1_000_000
MAX_NUMBERS = 50_000_000
"""Scenarios times (random entries + stages)."""
