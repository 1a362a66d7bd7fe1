"""SDDP on the workers of a Dask cluster.

Each worker's `service` makes passes in a run of its own, and tells its `news`. On the driver, the
`relay` puts that into every other process's `mailbox`, and the `driver` makes the checks.
"""
