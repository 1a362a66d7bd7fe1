"""Where oracles run: in threads, in worker processes, or on a Dask cluster."""
