"""Other people's files, against their published optima."""

import json

import msp_files
import pytest
from instances import stagewise_file

import rph


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("electric", 381.853333),
        ("hydro_thermal", 8333.3333),
        ("(06_1)_100", 113438.2719),
        ("(07_1)_D", 2.25105007),
    ],
)
def test_mspformat(name, optimum, by_sddp, tmp_path):
    problem = rph.read_mspformat(stagewise_file(f"{name}.problem.json"))
    rph.write_stochoptformat(problem, path := tmp_path / "out.sof.json.gz")
    values = by_sddp(problem), by_sddp(rph.read_stochoptformat(path))
    assert values == pytest.approx((optimum, optimum), rel=1e-7)


def test_a_lattice_that_is_not_independent(by_sddp):
    paths = [
        stagewise_file(name) for name in ("electric.problem.json", "electric-tree.lattice.json")
    ]
    expected = msp_files.optimum(*(json.loads(path.read_text()) for path in paths))
    assert by_sddp(rph.read_mspformat(*paths)) == pytest.approx(expected)


@pytest.mark.parametrize(("name", "nodes"), [("(14_0)_50", 12), ("(17_0)_100", 2301)])
def test_large_lattices(name, nodes):
    assert len(rph.read_mspformat(stagewise_file(f"{name}.problem.json")).graph) == nodes


def test_the_news_vendor():
    problem = rph.read_stochoptformat(stagewise_file("news_vendor.sof.json"))
    policy = rph.solve(problem, threads=1)
    assert policy.objective == pytest.approx(5)
    assert rph.simulate(problem, policy, "validation").scenario_costs == pytest.approx([5, 5, 3.5])


def test_version_0_1_with_integers(by_sddp, by_tree):
    problem = rph.read_stochoptformat(stagewise_file("sldp_example_two_2.sof.json.gz"))
    assert [by_sddp(problem), by_tree(problem)] == pytest.approx([-57, -57])
    problem = rph.read_stochoptformat(stagewise_file("generation_expansion.sof.json.gz"))
    policy = rph.solve(problem, seed=0, threads=1)
    assert (policy.status, policy.objective) == ("optimal", pytest.approx(2_078_860, abs=1000))
    assert rph.simulate(problem, policy, "validation").feasible.all()
