"""What surrounds an iterative solver's passes: its settings, its display, and resuming."""
