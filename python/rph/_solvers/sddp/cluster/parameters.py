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
SLICE_TIMES = (0.008, 0.05)
"""The range of the time between a worker's exchanges, if passes are that short. They should be
frequent: with cuts that are four passes old, a bound can take half as many passes again."""
WAITING_SHARE = 0.3
"""For this share of a slice's time, a worker waits for the answer to its news, which brings the
others' latest. Where answers take longer, slices grow, and then it no longer waits."""
LONGEST_SLICE = 2.0
"""After this a worker breaks off a pass, to exchange news and to see whether the run has ended."""
SLICE_CUTS = 20
"""That wastes the solves for one cut. So the time doubles if it gave fewer cuts than this."""
CHECK_GROWTH = 1.35
"""The growth of the work between checks. It is a little over the core's, since the driver's own
passes count as work there."""
RISING = (4.0, 3e-5)
"""A bound is rising if the later half of the passes has raised it by so many times the tolerance,
and by this share for each of them. That is twice what lets a simulation end a run."""
RISING_GROWTH = 3.0
"""Simulations then only show the progress, so they wait until the work has grown by this factor."""
POLL = 0.02
"""The time between the driver's looks for news."""
