"""What the front ends ask of scenarios: that they fit the tree, and each other."""

from rph._errors import ModelError
from rph._program.dual_rows import Names
from rph._program.layout import Layout

ROUNDING = 0.0101
"""By so much probabilities may be off and still count as rounded, as in 0.33, 0.33, 0.33."""


def check_stage_count(listed: int, stages: int) -> None:
    if listed != stages:
        raise ModelError(
            f"the subproblem lists {listed} stages but the tree has {stages}; give "
            "one dict a stage, {} for a stage with no variables"
        )


def check_same_sense(maximize: bool, first: bool) -> None:
    if maximize != first:
        senses = ("maximises", "minimises") if maximize else ("minimises", "maximises")
        raise ModelError(
            f"it {senses[0]} but scenario 0 {senses[1]}; use one sense in all scenarios, "
            "negating the objective where needed"
        )


def check_alike(layout: Layout, first: Layout) -> None:
    """The order of names within a stage is free."""
    check_same_sense(layout.maximize, first.maximize)
    for stage, pair in enumerate(zip(layout.stages, first.stages, strict=True)):
        own, wanted = map(dict, pair)
        if own.keys() != wanted.keys():
            raise ModelError(
                f"stage {stage} lists {list(own)} but in scenario 0 it lists {list(wanted)}; "
                "list the same names in every scenario, even those that its model does not use"
            )
        for name, shape in own.items():
            if shape != wanted[name]:
                raise ModelError(
                    f"{name!r} in stage {stage} has shape {shape} but in scenario 0 it has "
                    f"{wanted[name]}; give it one shape in all scenarios"
                )


def check_same_duals(names: Names, first: Names) -> None:
    if dict(names) != dict(first):
        raise ModelError(
            f"duals has the names and shapes {dict(names)} but in scenario 0 it has {dict(first)}; "
            "name constraints of the same shapes in every scenario"
        )
