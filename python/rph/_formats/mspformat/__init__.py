"""MSPFormat: one model over all stages, and a lattice of its random values."""
