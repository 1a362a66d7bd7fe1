"""`read_smps`."""

from typing import Literal, overload

from rph._errors import ModelError
from rph._formats.smps_stages import stagewise_program
from rph._frontends.smps.files import PathLike
from rph._frontends.smps.outcomes import Inherit
from rph._frontends.smps.reader import SmpsModel
from rph._graph.problem import StagewiseProblem
from rph._problem import Problem


@overload
def read_smps(
    core: PathLike,
    time: PathLike | None = None,
    stoch: PathLike | None = None,
    *,
    sample: int | None = None,
    seed: int | None = 0,
    inherit: Inherit = "parent",
    stagewise: Literal[False] = False,
) -> Problem: ...
@overload
def read_smps(
    core: PathLike,
    time: PathLike | None = None,
    stoch: PathLike | None = None,
    *,
    inherit: Inherit = "parent",
    stagewise: Literal[True],
) -> StagewiseProblem: ...
def read_smps(
    core: PathLike,
    time: PathLike | None = None,
    stoch: PathLike | None = None,
    *,
    sample: int | None = None,
    seed: int | None = 0,
    inherit: Inherit = "parent",
    stagewise: bool = False,
) -> Problem | StagewiseProblem:
    """Read a problem in SMPS format, from three paths or one stem, folder or `.smps` file.

    With `sample=N` the problem has N scenarios drawn from the files' distribution, in a tree that
    branches about equally in each random stage. The same `seed` gives the same sample, and
    `seed=None` a new one each time.

    With `stagewise=True` it is a `StagewiseProblem`, which lists no tree. The stages' outcomes must
    then be discrete, and independent of each other.

    An entry that a scenario omits has its parent's value, as the standard says; for an outcome of
    a block, the parent is the block's first outcome. With `inherit="core"` it has the core file's
    value, except in the periods before the scenario branches.
    """
    if not isinstance(stagewise, bool):
        raise ModelError(f"stagewise is {stagewise!r}; it must be True or False")
    if stagewise and sample is not None:
        raise ModelError("a sample is a tree, and a stage-wise problem has none; ask for only one")
    model = SmpsModel.read(core, time, stoch, inherit)
    return as_stagewise(model) if stagewise else as_tree(model, sample, seed)


def as_tree(model: SmpsModel, sample: int | None, seed: int | None) -> Problem:
    source = model.listed() if sample is None else model.sampled(sample, seed)
    return Problem._of(source.tree, source)


def as_stagewise(model: SmpsModel) -> StagewiseProblem:
    return StagewiseProblem._of(stagewise_program(model))
