"""Errors in a stage speak of outcomes, and leave the user's own names alone."""

import cvxpy as cp
import numpy as np
import pytest
from stage_models import one_state

import rph


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ([1, np.nan], "outcome 1: the parameter scenario_price is NaN"),
        ([[1, 2]], "parameter scenario_price have shape .* each of the 1 outcomes$"),
        ([1, np.inf], "outcome 1: .* check the stage's data"),
        (None, "parameter scenario_price has no value.* each row of outcomes=$"),
    ],
)
def test_a_name_with_the_word_scenario_in_it(table, words):
    def stage(_, before, after):
        price = cp.Parameter(name="scenario_price")
        return cp.Minimize(price * after), [], table and {price: table}

    with pytest.raises(rph.ModelError, match=words):
        one_state(rph.PolicyGraph.linear(2), stage).to_tree()
