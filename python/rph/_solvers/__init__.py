"""The algorithms, the choice among them, and what turns their answers into a `Result`."""
