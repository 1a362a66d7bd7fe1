"""The five solvers and the choice among them."""
