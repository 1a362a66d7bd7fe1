"""The tuning constants of hedging with integers. Work is in the oracles' units."""

RELAXATION_PASSES = (60, 200)
"""The most passes on the relaxation once it has a bound: within ten times `tol`, and otherwise."""
RELAXATION_TIME = 0.2
"""Their share of the time limit."""

FIRST_NODES, EFFORT_GROWTH, MAX_EFFORT = 200, 4, 11
"""The first limit on a program's nodes. It grows by this factor, so many times at most."""
TIME_SHARE = 0.2
"""Of the time that is left, for one sweep over the scenarios. It grows as the nodes do."""
UNPROVED = 0.4
"""Both grow once unfinished searches account for this share of the gap."""
SPARE_VERTICES = 100
"""How many vertices a hull keeps beyond those that one step may need."""
CACHED_COMPLETIONS = 16
"""How many solves with the shared variables fixed a scenario remembers."""

RELAYED = 64
"""The scenarios in one block of the program for the average."""
SERIOUS_STEP = 0.1
"""The share of the predicted gain that makes a trial point the new centre."""
STEP_FACTORS = (2.0, 0.7)
"""The factors on the step size after a trial gains half the prediction, and after a loss."""
LEAST_GAIN = 1e-4
"""It does not grow after a prediction of less than this share of the gap."""

PRUNED = 0.8
"""A node is closed once its bound is within this share of `tol` of the best policy."""
MIN_PROSPECT = 0.05
"""A node is split once a step expects less than this share of its gap."""
MIN_PROGRESS, WINDOWS = 0.1, (10, 4)
"""Or once so many steps, in the root and in other nodes, have closed less than this share."""
LEAST_SPREAD = 1e-6
"""Points agree on a variable within this share of its scale."""
PATIENCE, TAILING = 200, 0.8
"""Without a time limit, a run of so many passes stalls if the latter half has left this share of
the gap."""

BINARY_SHARES = {"answers": 1.0, "descent": 0.1}
GENERAL_SHARES = {"descent": 0.1, "subtrees": 0.4, "neighbourhood": 0.2, "answers": 0.05}
"""Each heuristic's work, as a share of the bounds'. A binary candidate gets a no-good cut once it
is evaluated, which raises the bound too, and so earns more."""
FADING = (0.93, 0.2)
"""A share shrinks by the first factor with each failure, and by the second at most."""
MAX_CANDIDATES = 100
"""From one heuristic in one round."""
MAX_NO_GOODS = 500
POLISH_ROUNDS = 3
"""How often a candidate's shared variables and its recourse are improved in turn."""
FRUITLESS_ROUNDS, ANYWHERE_NODES = 3, (200, 20_000)
"""If there is no policy, the extensive form is searched for one: in the first pass, and with more
nodes after so many rounds."""
MAX_JOINT_ENTRIES = 5_000_000
"""The most matrix entries for a search in the extensive form."""
NEIGHBOURHOOD_NODES = 100
"""The limit on its nodes."""
MIN_FREED = 200
"""The fewest integers that such a search leaves free, unless it is of a subtree."""
SUBTREE_FREED = 40
"""The integers that a search of a subtree leaves free, at first. It doubles when all are done."""
