import pickle
import subprocess
import sys

import instances
import numpy as np
import pytest
from scipy.optimize import linprog

import rph


@pytest.mark.parametrize("name", instances.rows("small", "medium", "large", "integer"))
def test_stages_and_scenarios(name):
    tree, row = instances.load(name).tree, instances.row(name)
    assert (tree.num_stages, len(tree)) == (int(row["stages"]), int(row["scenarios"]))


@pytest.mark.parametrize("name", instances.rows("small"))
def test_optimum(name):
    result = rph.ExtensiveSolver(tol=1e-7).run(instances.load(name))
    assert result.objective == pytest.approx(instances.optimum(name), rel=1e-6)


def test_too_many_scenarios_are_refused_and_can_be_sampled():
    with pytest.raises(rph.ModelError, match=r"1\.02e\+70 scenarios.*sample=N.*--sample"):
        instances.load("ssn")
    assert len(instances.load("ssn", sample=50).tree) == 50


def test_chance_constraints_are_refused():
    with pytest.raises(rph.ModelError, match=r"dakota-cc\.sto, line 2: the CHANCE section"):
        instances.load("dakota-cc")


def test_the_example_agrees_with_its_extensive_form_by_hand(pellets):
    autumn = [(0.3, 60), (0.4, 100), (0.3, 160)]
    winter = [(0.25, 120, 230), (0.5, 200, 280), (0.25, 320, 380)]
    silo, buy1, *rest = np.eye(2 + 3 * (2 + 3 * 2))
    cost, at_most, equal = 25 * silo + 200 * buy1, [(buy1 - silo, 0), (silo, 400)], []
    for p, demand in autumn:
        buy2, stock = rest.pop(), rest.pop()
        cost += p * (240 * buy2 + 5 * stock)
        equal.append((buy1 + buy2 - stock, demand))
        at_most += [(stock - silo, 0), (buy2, 120)]
        for q, need, price in winter:
            buy3, short = rest.pop(), rest.pop()
            cost += p * q * (price * buy3 + 500 * short)
            at_most += [(-0.98 * stock - buy3 - short, -need), (buy3, 100)]
    expected = linprog(cost, *zip(*at_most, strict=True), *zip(*equal, strict=True))

    result = rph.ExtensiveSolver().run(pellets.read())
    assert result.objective == pytest.approx(expected.fun, rel=1e-9)
    assert result.decision(0) == pytest.approx({"SILO": expected.x[0], "BUY1": expected.x[1]})
    assert list(result.decision(2)) == ["BUY3", "SHORT3"]
    assert f"{expected.fun:,.2f}" in pellets.cor


def test_a_problem_pickles_and_its_portions_leave_the_files_behind(pellets, arrays):
    problem = pellets.but(sto="INDEP NORMAL\n RHS BALANCE2 100 25").read(sample=4)
    np.testing.assert_equal(arrays(pickle.loads(pickle.dumps(problem))), arrays(problem))
    assert b"SmpsModel" not in pickle.dumps(problem._compiled.source.portion(np.array([1])))


def test_reading_imports_no_heavy_library(pellets):
    code = (
        "import sys, rph; rph.read_smps(*sys.argv[1:]);"
        "print([m for m in ('cvxpy', 'pandas', 'matplotlib', 'dask') if m in sys.modules])"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, *pellets.write()], text=True)
    assert printed == "[]\n"
