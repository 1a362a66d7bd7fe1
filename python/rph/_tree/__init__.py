"""Scenario trees: their shapes, their generation from data, and their reduction."""
