"""The tuning constants of a run on a cluster. Times are in seconds."""

HEARTBEAT = 0.25
"""The time between a worker's signs of life."""
TIMEOUT = 5.0
"""The silence after which a worker counts as frozen, and any scenarios of its own move."""
MAX_CRASHES = 5
"""The deaths in a row of workers with the same work, after which that counts as their cause."""
DIRECT_TIMEOUT = 2.0
"""A worker that does not answer directly in this time is reached through the scheduler."""
GOODBYE = 0.2
"""The wait for the workers to drop a run. One that misses it does so later by itself."""

SHARD_SIZE = (512, 2048)
"""The range of a shard's size. A worker frees one only when all its scenarios have moved on."""
MIN_GAIN = 0.2
"""The least share of a pass's time that moving scenarios must save; less may be noise."""
STRAGGLER_COPIES = 8
"""The scenarios that a straggler's thread copies, so that it seldom holds up any one of them."""

BATCH_LATENCIES = (12, 25)
"""A batch should take at least the first of these times a message's latency, and up to the second
while it is within `BATCH_SHARE`. Longer batches add to every other worker's delay."""
BATCH_SHARE = 1 / 8
"""Of a thread's scenarios."""
MAX_BATCH_TIME = 0.25
"""A certificate has to wait for the batches that are under way."""
UNROUTED_BATCH = 64
"""The batch for scenarios that are between workers."""
TIMING_MEMORY = 0.97
"""The weight that a worker's earlier timings keep with each new one."""
MESSAGE_WORK = 1e6
"""The work that a message counts as, since certificates send many small ones."""
PIPELINE_DEPTH = 2
"""The tasks under way for each worker thread, so that the next is there when one ends."""
