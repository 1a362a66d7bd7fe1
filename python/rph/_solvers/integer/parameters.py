"""The tuning constants of hedging with integers. Work is in the oracles' units."""

PASSES_PER_ROUND = (2, 10)
"""The passes from one round to the next: with a finite gap, and while a bound or a policy is
missing, since only the master's passes can prove the problem infeasible or unbounded."""
FIRST_GAP = 0.02
"""The relative gap for a scenario's first solve, which only starts the method off."""
NODE_LIMITS = (200, 10**9)
"""The first and the last limit on the branch-and-bound nodes of a scenario's bound. The limit
grows only once unfinished searches account for much of the gap."""
STEP_WORK = 1e5
"""The work that a step over a hull counts as."""
SPARE_VERTICES = 60
"""How many vertices a hull keeps beyond those that one step may need."""
CACHED_COMPLETIONS = 16
"""How many solves with the shared variables fixed a scenario remembers."""

BUNDLE_SWEEPS = 20
"""The most sweeps over the hulls for one trial point of the proximal bundle method."""
SERIOUS_STEP = 0.1
"""The share of the predicted gain that makes a trial point the new centre."""
STEP_FACTORS = (2.0, 0.7)
"""The factors on its step size after a trial gains half the prediction, and after a loss."""

BINARY_SHARES = {"answers": 1.0, "descent": 0.1}
GENERAL_SHARES = {"descent": 0.2, "neighbourhood": 0.2, "answers": 0.05}
"""Each heuristic's work, as a share of the bounds'. A binary candidate gets a no-good cut once it
is evaluated, which raises the bound too, and so earns more."""
MAX_CANDIDATES = 100
"""From one heuristic in one round."""
MAX_NO_GOODS = 500
POLISH_ROUNDS = 3
"""How often a candidate's shared variables and its recourse are improved in turn."""
FRUITLESS_ROUNDS = 3
"""After this many rounds without any policy, the extensive form is searched for one."""
MAX_JOINT_ENTRIES = 5_000_000
"""The most matrix entries for a search in the extensive form; a tenth of it for its relaxation."""
MIN_FREED = 200
"""The fewest integers that such a search leaves free."""

MIN_PROGRESS = 0.1
"""The share of the gap that has to close for some rounds to count as progress."""
MIN_PROSPECT = 0.4
"""The share of the gap below which the bound's predicted gain is too little."""
PATIENCE = (2, 10)
"""Rounds without progress before a stall: if the predicted gain is too little, and if it is not."""
