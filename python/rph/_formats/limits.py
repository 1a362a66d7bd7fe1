"""Sizes past which the readers refuse at once, rather than run out of memory or time."""

MAX_BYTES = 512 * 2**20
"""Of a file that is read whole, after decompression."""
MAX_VALUES = 40_000_000
"""In such a file, counted by its commas and opening brackets."""
MAX_LATTICE_BYTES = 2 * 2**30
MAX_MEMBER_BYTES = 16 * 2**20
"""Of one node's state or successors in a lattice."""
MAX_DEPTH = 100
"""Of JSON's arrays and objects."""
MAX_STEPS = 1_000
"""In one list of ADD and MUL steps."""
MAX_STAGES = 10_000
MAX_EDGES = 20_000_000
"""In the distinct lists of successors of a lattice."""
MAX_STATES = 2_000_000
"""States times stages, where rph chooses the states."""
MAX_NUMBERS = 100_000_000
"""In all nodes' models and outcomes, and again in the validation scenarios."""
MAX_COUPLED = 2_000
"""Variables in the cross terms of one quadratic constraint, which is factorised as if dense."""
