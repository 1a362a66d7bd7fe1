"""The tuning constants of what surrounds an algorithm: the choice of one, and the last checks."""

SMALL_FORM = 30_000
"""`rph.solve` takes the extensive form up to this many matrix entries, whatever the tree."""
DEEP_FORM = 7_000
"""And up to this many times the square of how often a pass solves each node."""
INTEGER_FORM_FACTOR = 10
"""With integers, both limits are this many times larger."""

MAX_PASSES = 20_000
"""The limit where none is given, so that no run goes on for ever."""
CHECKPOINT_INTERVAL = 1.0
"""The least seconds between checkpoints."""
CHECKPOINT_SHARE = 0.05
"""The share of a run's time that checkpoints may take."""

UNLIKELY = 1e-6
"""Solvers' tolerances hide the cost of a scenario with this share of the largest probability."""

POLISH_BATCH = 1000
"""About as many scenarios are polished as one program."""
POLISH_ENTRIES = 20_000_000
"""The most matrix entries that a cluster's driver fetches for such a program."""
POLISH_GRACE = 0.3
"""The seconds for polishing after the run was told to stop."""

VERIFY_SHARE = 0.02
"""After this share of the run's time, no further scenario is checked against the user's model."""
VERIFY_SMALL = (500, 0.25)
"""But scenarios with so few matrix entries get so many CPU seconds, enough to check them all."""
VERIFY_SOLVE = 0.5
"""The seconds that one scenario's solve gets for it, however short the run was."""

MIN_GROUPS = 8
"""The fewest groups that are made unasked. With one, the method would be the extensive form."""
GROUP_NUMBERS, GROUP_GROWTH = 2_500, 0.35
"""A group has about so many rows, columns and entries, times those of a scenario to this power."""
GROUP_WORK = 2e8
"""It has fewer if its first solve would take more operations than this."""
WORTH_REDUCING = (1_000, 0.7)
"""Groups of one are made of scenarios with so many numbers, if at most this share of their shared
variables are linking ones."""
FEATURES = 8
"""How many principal components of the scenarios' data decide who goes into which group."""
