"""A quick sample of the random models. comparison.py runs any number of them."""

import inspect
import re

import cvxpy as cp
import cvxpy_atoms as atoms
import pytest
import slow
from comparison import compare
from random_models import Draw

SEEDS, BATCH = 120, 20

LOG_LOG_OR_QUASICONVEX = """
    ceil condition_number cumprod diff_pos dist_ratio eye_minus_inv floor gen_lambda_max gmatmul
    length one_minus_pos pf_eigenvalue prod Prod resolvent sign
"""
DRAWN_BY_ANOTHER_NAME = """
    AddExpression FiniteSet GeoMean GeoMeanApprox MatrixFrac MulExpression Pnorm PnormApprox Power
    PowerApprox PSD QuadForm Sum Trace
"""
NO_PART_OF_A_MODEL = "Cone Constraint linearize"


@pytest.mark.parametrize("first", slow.sweep(range(0, SEEDS, BATCH), quick=1))
def test_both_ways_of_building_agree_with_cvxpy(first):
    outcomes = {seed: compare(seed) for seed in range(first, first + BATCH)}
    assert not {seed: faults for seed, (_, _, faults) in outcomes.items() if faults}
    assert sum(solved for _, solved, _ in outcomes.values()) >= BATCH / 2


@pytest.mark.parametrize("seed", [695, 773])
def test_a_scenario_that_leaves_its_batch_is_checked_in_its_own_columns(seed):
    assert compare(seed)[1:] == (True, [])


def test_the_tables_have_every_convex_atom_and_constraint():
    named = set(re.findall(r"cp\.(\w+)", inspect.getsource(atoms)))
    homes = ("cvxpy.atoms", "cvxpy.constraints", "cvxpy.transforms")
    public = {
        name
        for name, item in vars(cp).items()
        if callable(item) and getattr(item, "__module__", "").startswith(homes)
    }
    assert public - named <= set(
        (LOG_LOG_OR_QUASICONVEX + DRAWN_BY_ANOTHER_NAME + NO_PART_OF_A_MODEL).split()
    )


@pytest.mark.filterwarnings("ignore")
def test_every_entry_of_the_tables_can_be_drawn():
    """A draw that fails is made again in silence, so a broken entry would go unnoticed."""
    entries = atoms.AFFINE | atoms.PIECEWISE_LINEAR | atoms.CURVED
    entries |= atoms.LINEAR_CONSTRAINTS | atoms.CONE_CONSTRAINTS
    draw = Draw(0)
    for variable, point in draw.points:
        variable.value = point
    draw.depth = 4
    missing = [
        name
        for name, entry in entries.items()
        if not any(draw.attempt({name: entry}) for _ in range(20))
    ]
    assert not missing
