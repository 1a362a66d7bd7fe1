"""Stage-wise problems: a policy graph, and a model for each of its nodes."""
