"""Plots and files for people, made from a result."""
