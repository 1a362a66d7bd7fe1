"""One adapter for each outside solver, and the checks of what they claim."""
