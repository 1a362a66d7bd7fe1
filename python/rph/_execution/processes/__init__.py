"""Worker processes, for oracles that hold the GIL or are not thread-safe."""
