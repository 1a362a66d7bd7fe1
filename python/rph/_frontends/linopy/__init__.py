"""Extensive forms in linopy, split into scenarios from their matrices."""
