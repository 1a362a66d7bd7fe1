import pytest
import sof_files

import rph


@pytest.fixture
def read(tmp_path):
    """A StochOptFormat document, by way of a file."""
    return lambda own: rph.read_stochoptformat(sof_files.saved(own, tmp_path / "shop.sof.json"))


@pytest.fixture
def by_sddp():
    def solve(problem, tol=1e-8):
        policy = rph.solve(problem, tol=tol, threads=1, seed=0)
        assert policy.status == "optimal"
        return policy.objective

    return solve


@pytest.fixture
def by_tree():
    def solve(problem):
        result = rph.ExtensiveSolver(tol=1e-7, threads=1).run(problem.to_tree())
        assert result.status == "optimal"
        return result.objective

    return solve
