"""What the rest of rph may ask of a front end.

A new one subclasses `Source`, and `Problem` gets a constructor for it. One that has all its arrays
from the start needs only an `ArraySource`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

from rph._errors import ModelError
from rph._program.dual_rows import DualRows, Names
from rph._program.family import Family, select
from rph._program.layout import Layout
from rph._program.model_class import ModelClass
from rph._tree.tree import ScenarioTree
from rph._types import Ints, StopCheck

if TYPE_CHECKING:
    from rph._frontends.cvxpy.outline import Outline
    from rph._frontends.cvxpy.reference import ReferenceModel
    from rph._frontends.cvxpy.tables import Table


class Source(ABC):
    """Compiles scenarios on demand, so that a cluster's driver need not hold them all."""

    layout: Layout

    language: Literal["cvxpy", "pyomo"] | None = None
    """That of the user's models, if this source compiles them itself."""
    is_built_by_workers = False
    """Whether a cluster's workers get the user's function, and not arrays."""
    has_merged_atoms = False
    """Whether equal data may have given some scenario fewer rows and columns than the others."""

    @abstractmethod
    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass | None:
        """Compiles these scenarios (increasing) and keeps them. None if `stop()` comes first."""

    @abstractmethod
    def families(self, scenarios: Ints) -> list[Family]:
        """These scenarios as arrays, each in exactly one family. Their class must have arrays."""

    @abstractmethod
    def portion(self, scenarios: Ints) -> Source:
        """A source for at least these scenarios that is cheap to send with cloudpickle."""

    def as_models(self, scenarios: Ints, stop: StopCheck) -> Source | None:
        """For a nonconvex problem, a source of the models themselves. None after a `stop()`."""
        return self

    def with_values(self, tree: ScenarioTree, values: Mapping[Any, Any]) -> Source:
        raise ModelError(
            "with_values needs a problem from Problem.from_parameters that has not been "
            "pickled; make any other problem again, and give the earlier result as start="
        )

    def maker(self, tree: ScenarioTree) -> Callable[[ScenarioTree], Source] | None:
        """If its data are `tree.values`: what gives the same model on a tree with other values."""
        return None

    def tables(self) -> list[Table]:
        """The values of its parameters."""
        return []

    @property
    def front_end(self) -> Source:
        """The source to ask for all that follows. One that only wraps another gives that one."""
        return self

    @property
    def dual_names(self) -> Names:
        return ()

    @property
    def dual_rows(self) -> DualRows | None:
        """It may compile every scenario."""
        return None

    @property
    def references(self) -> Mapping[int, ReferenceModel]:
        """By scenario, the few models that were kept while compiling, to check answers against."""
        return {}

    def reference(self, scenario: int) -> ReferenceModel | None:
        """Of any scenario that has arrays. Its model may have to be built and compiled again."""
        return None

    def outline(self, scenario: int) -> Outline | None:
        """What its arrays do not say of a scenario's model. That may have to be built again."""
        return None

    @property
    def ordering(self) -> Hashable:
        """Compiled sources with the same model and ordering have the same rows and columns."""
        return None

    def in_plain_order(self, tree: ScenarioTree) -> Source:
        """The same scenarios, with the ordering None."""
        return self

    def check_sharing(self, stop: StopCheck) -> bool:
        """Refuses variables that tie scenarios together. False if `stop()` comes first."""
        return True


@dataclass(eq=False)
class ArraySource(Source):
    """Scenarios that are compiled already."""

    layout: Layout
    compiled: list[Family]
    named_rows: DualRows | None = field(default=None, kw_only=True)

    @property
    def dual_names(self) -> Names:
        return self.named_rows.names if self.named_rows else ()

    @property
    def dual_rows(self) -> DualRows | None:
        return self.named_rows

    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass:
        return ModelClass.of(self.compiled, scenarios)

    def families(self, scenarios: Ints) -> list[Family]:
        return select(self.compiled, scenarios)

    def portion(self, scenarios: Ints) -> ArraySource:
        return ArraySource(replace(self.layout, pyomo_models=None), self.families(scenarios))
