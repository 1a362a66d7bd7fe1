"""Pyomo models, and those written for mpi-sppy. Importing these modules imports Pyomo."""
