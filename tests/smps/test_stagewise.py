"""SMPS files with independent stages as stage-wise problems."""

import instances
import pytest
from models import PELLETS
from readers import highs_optimum

import rph

MORE = {
    "an entry": " STOCK2 BALANCE3 0.9 WINTER 0.5\n STOCK2 BALANCE3 1 WINTER 0.5",
    "a new entry with a lag": " BUY1 BALANCE3 0 WINTER 0.5\n BUY1 BALANCE3 0.2 WINTER 0.5",
    "a bound": " UP BND BUY2 90 AUTUMN 0.5\n UP BND BUY2 1e30 AUTUMN 0.5",
    "a late bound": " UP BND SILO 150 WINTER 0.5\n UP BND SILO 170 WINTER 0.5",
    "a late cost": " BUY1 COST 150 WINTER 0.5\n BUY1 COST 290 WINTER 0.5",
    "a late side": " RHS SPACE1 -20 AUTUMN 0.5\n RHS SPACE1 10 AUTUMN 0.5",
    "a range": " RANGES BALANCE2 -10 AUTUMN 0.5\n RANGES BALANCE2 30 AUTUMN 0.5",
    "a constant": " RHS COST 1000 WINTER 0.5\n RHS COST 5000 WINTER 0.5",
    "a single outcome": " BUY2 COST 190 AUTUMN 1",
}
CORES = {
    "plain": ("ENDATA", "ENDATA"),
    "a fixed range": ("BOUNDS", "RANGES\n RNG BALANCE3 5\nBOUNDS"),
    "a constant": ("BOUNDS", " RHS COST 77\nBOUNDS"),
    "squares": ("ENDATA", "QUADOBJ\n BUY1 BUY1 0.2\n BUY1 BUY3 0.1\n BUY3 BUY3 0.3\nENDATA"),
    "semi-continuous": (" UP BND       BUY2      120.0", " SC BND BUY2 120\n LO BND BUY2 100"),
}


def with_more(pellets, lines):
    return pellets.edit("sto", "ENDATA", f"INDEP DISCRETE\n{lines}\nENDATA")


def by_highs(files):
    rph.write_mps(files.read(), path := files.folder / "whole.mps")
    return highs_optimum(path)


def solved(problem):
    policy = rph.solve(problem, tol=1e-8, threads=1, seed=0)
    assert policy.status == "optimal"
    return policy


def test_the_example(pellets):
    policy = solved(pellets.read(stagewise=True))
    assert policy.objective == pytest.approx(PELLETS)
    state = {"SILO": 0, "BUY1": 0, "STOCK2": 100}
    decided = policy.decide(2, state, {"rhs[BALANCE3]": 250, "cost[BUY3]": 1})
    assert (decided["BUY3"], decided["SHORT3"]) == pytest.approx((100, 52))


@pytest.mark.parametrize("name", MORE)
def test_what_may_be_random(name, pellets):
    files = with_more(pellets, MORE[name])
    assert solved(files.read(stagewise=True)).objective == pytest.approx(by_highs(files))


@pytest.mark.parametrize("name", CORES)
@pytest.mark.parametrize("sense", ["MIN", "MAX"])
def test_what_the_core_may_have(name, sense, pellets):
    files = pellets.edit("cor", *CORES[name])
    if sense == "MAX":
        files = files.edit("cor", "ROWS", "OBJSENSE MAX\nROWS")
        files = files.each(
            lambda text: text.replace("COST      ", "COST -").replace(
                " 0.2\n BUY1 BUY3 0.1\n BUY3 BUY3 ", " -0.2\n BUY1 BUY3 0.1\n BUY3 BUY3 -"
            )
        )
    result = rph.ExtensiveSolver(tol=1e-7, threads=1).run(files.read(stagewise=True).to_tree())
    assert result.objective == pytest.approx(by_highs(files), rel=1e-6)


def test_scenarios_that_are_a_product_of_their_stages(pellets):
    rph.write_smps(pellets.read(), stem := pellets.folder / "listed")
    assert solved(rph.read_smps(stem, stagewise=True)).objective == pytest.approx(PELLETS)
    rph.write_smps(pellets.read(sample=20), stem)
    with pytest.raises(rph.ModelError, match="depend on the earlier periods; solve its tree"):
        rph.read_smps(stem, stagewise=True)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (
            " SHORT3 COST 400 AUTUMN 0.5\n SHORT3 COST 600 AUTUMN 0.5",
            r"cost\[SHORT3\] becomes known in period 'AUTUMN', before its use in period 'WINTER'",
        ),
        ("INDEP NORMAL\n SHORT3 COST 500 100", r"NORMAL distribution on line \d+ .*--sample N"),
    ],
)
def test_refusals(lines, cause, pellets):
    with pytest.raises(rph.ModelError, match=cause):
        with_more(pellets, lines).read(stagewise=True)


def test_a_sample_is_a_tree(pellets):
    with pytest.raises(rph.ModelError, match="ask for only one"):
        pellets.read(stagewise=True, sample=5)


@pytest.mark.parametrize("name", ["lands", "lands3-indep", "fxm-3-6", "pltexp-4-6"])
def test_public_instances(name):
    policy = rph.solve(instances.load(name, stagewise=True), tol=1e-6, threads=1, seed=0)
    assert policy.bound == pytest.approx(instances.optimum(name), rel=1e-6)
