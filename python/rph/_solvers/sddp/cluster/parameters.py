"""The tuning constants of SDDP on a cluster. Times are in seconds."""

MAILBOX_BYTES = 64 << 20
"""The news that may wait for one process. Beyond that, a worker starts anew from the driver's cuts,
and the driver makes the workers wait."""
UNSENT_SLICES = 3
"""A worker waits once the driver has yet to fetch the news of so many slices."""
ROUNDS = 8
"""The passes of one piece of news share a bound, and those made at the same time hardly raise each
other's. So that this is not taken for a settled bound, there is no check before so many passes for
each thread, and a slice adds at most one pass for so many that its worker has made."""
LONGEST_SLICE = 2.0
"""After this a worker breaks off a pass, to exchange news and to see whether the run has ended."""
SLICE_CUTS = 20
"""That wastes the solves for one cut. So the time doubles if it gave fewer cuts than this."""
POLL = 0.05
"""The longest that the driver waits before it looks again."""
