"""A model in linopy, and checks of what has been written into one, from linopy's own matrices."""

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr

SCENARIOS = pd.Index(["dry", "mild", "wet", "stormy"], name="scenario")
PLANTS = pd.Index(["north", "south, old", "east"], name="plant")
HOURS = pd.date_range("2030-01-01", periods=5, freq="h", name="hour")
CHANCES = xr.DataArray([0.1, 0.4, 0.3, 0.2], [SCENARIOS])


def drawn(low, high, *axes, seed=0):
    return xr.DataArray(np.random.default_rng(seed).uniform(low, high, list(map(len, axes))), axes)


def plants(mask=None, integer=False, model=None, scaling=1):
    """The scenarios are the middle axis of one variable, and the last of another."""
    m = model or linopy.Model()
    size = m.add_variables(0, 40, coords=[PLANTS], name="size", integer=integer)
    axes = [PLANTS, SCENARIOS, HOURS]
    made = m.add_variables(0, coords=axes, name="made", mask=mask, scaling=scaling)
    short = m.add_variables(0, coords=[HOURS, SCENARIOS], name="short")
    m.add_constraints(made - drawn(0.2, 1, *axes) * size <= 0, name="limit", mask=mask)
    demand = drawn(10, 30, SCENARIOS, HOURS, seed=1)
    m.add_constraints(made.sum("plant") + short == demand, name="balance", scaling=scaling)
    running = (drawn(1, 5, PLANTS, HOURS, seed=2) * made).sum(["plant", "hour"])
    cost = (drawn(8, 12, PLANTS) * size).sum() + (
        CHANCES * (running + 30 * short.sum("hour"))
    ).sum()
    m.add_objective(cost)
    return m


def by_highs(model, **options):
    """A solved copy."""
    solved = model.copy()
    status = solved.solve(solver_name="highs", output_flag=False, progress=False, **options)
    assert status == ("ok", "optimal")
    return solved


def assert_solves(model, optimum, tol=1e-6, prices=True):
    """The values are feasible and as good as the optimum, and the duals prove that."""
    own, sign = model.matrices, -1 if model.sense == "max" else 1
    x, weight = own.sol * own.var_scaling, model.objective.scaling
    size, rows = abs(x).mean() + 1, own.A @ x - own.b
    slack = 1e-6 * (abs(own.A) @ (abs(x) + size))
    assert (rows[own.sense != ">"] <= slack[own.sense != ">"]).all()
    assert (rows[own.sense != "<"] >= -slack[own.sense != "<"]).all()
    assert (own.lb - 1e-6 * size <= x).all() and (x <= own.ub + 1e-6 * size).all()
    assert (x[own.vtypes != "C"] % 1 == 0).all()
    curve = 0 * x if own.Q is None else own.Q @ x
    assert (own.c + curve / 2) @ x / weight == pytest.approx(optimum, rel=tol)
    assert model.objective.value == pytest.approx(optimum, rel=tol)
    assert (model.status, model.termination_condition) == ("ok", "optimal")
    if not prices:
        return
    scales = [
        c.scaling.values[np.isin(c.labels, own.clabels)] for _, c in model.constraints.items()
    ]
    duals = np.where(np.isinf(own.b), 0.0, sign * weight * own.dual / np.concatenate(scales))
    slopes, price = sign * (own.c + curve) - own.A.T @ duals, abs(own.c + curve).max()
    assert (duals[own.sense == "<"] <= tol * price).all()
    assert (duals[own.sense == ">"] >= -tol * price).all()
    ends = np.where(slopes > 0, own.lb, own.ub)
    assert (abs(slopes[np.isinf(ends)]) <= 10 * tol * price).all()
    gap = slopes @ np.where(np.isinf(ends), 0, x - ends) + duals @ np.where(duals == 0, 0, rows)
    assert abs(gap) <= 10 * tol * abs(weight * optimum)
