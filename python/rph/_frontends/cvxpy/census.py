"""Which scenarios own each entry of the shared variables, and whether others use it.

An entry's *owners* are the scenarios that list it, or else those that use it most specifically.
Entries *run over the scenarios* if their owners are nodes that together cover the tree. Only then
is a use by another scenario a tie: otherwise the scenarios merely differ in their constraints.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rph._frontends.cvxpy.usage import FEW_SCENARIOS
from rph._program.flat import sparse
from rph._types import Ints

Row = tuple[tuple[int, bytes], ...]
"""The mentions in an objective, a constraint or a stage's listing: a variable's id, and entries."""


Entries = list[tuple[Any, int]]
"""Variables, each with a place in it."""


class Kind(NamedTuple):
    """What some scenarios do with the shared variables. Each number is that of a `Row`."""

    parts: tuple[int, ...]
    listed: tuple[int, ...]


class Tie(NamedTuple):
    variable: Any
    entry: int
    scenario: int
    part: int
    owner: int
    owned: tuple[Entries, Entries] | None = None
    """The scenario's own entries and the owner's, unless a listing shows whose they are."""


class Census:
    """Who owns each entry of the shared variables, which are laid end to end."""

    def __init__(
        self,
        nodes: Ints,
        kind_of: Ints,
        kinds: list[Kind],
        rows: list[Row],
        variables: dict[int, Any],
    ) -> None:
        """`kind_of` is -1 for a scenario that is yet to come."""
        self._kinds, self._kind_of, self._count = kinds, kind_of, len(nodes)
        self._rows, self._variables = rows, list(variables.values())
        sizes = [variable.size for variable in self._variables]
        self._starts = np.cumsum([0, *sizes])
        self._variable_of = np.repeat(np.arange(len(sizes)), sizes)
        likes: dict[Hashable, int] = {}
        like = [likes.setdefault(_likeness(own, len(nodes)), len(likes)) for own in self._variables]
        self._like = np.repeat(like, sizes)
        self._weights = self._weighed(rows, dict(zip(variables, self._starts, strict=False)))
        # After the last stage, each scenario is a node.
        self._nodes = np.column_stack([nodes, nodes.max() + 1 + np.arange(len(nodes))])
        self._members = np.bincount(kind_of[kind_of >= 0], minlength=len(kinds))

        use = self._summed([kind.parts for kind in kinds])
        listing = self._summed([kind.listed for kind in kinds]).astype(bool)
        listers = self._members @ listing
        self._is_listed = (listers > 0) & (listers < self._members.sum())
        self._stage = np.full(len(listers), -1)
        """At which all scenarios list it, if they do."""
        for stage, row in reversed(list(enumerate(kinds[0].listed))):
            self._stage[self._entries(row)] = stage
        self._stage[self._is_listed] = -1

        score = (listing * self._is_listed + use * ~self._is_listed).tocoo()
        best = np.zeros(len(listers))
        np.maximum.at(best, score.col, score.data)
        top = (score.data > 0) & (score.data >= best[score.col] * (1 - 1e-9))
        self._owners = sparse(np.ones(top.sum()), score.row[top], score.col[top], *score.shape)
        number, node = self._members @ self._owners, self._common_nodes(self._owners)[1]
        self._is_neutral = (number == 0) | (number == self._members.sum())
        is_node = (node >= 0) & (number == np.bincount(self._nodes.ravel())[node])
        self._node = np.where(is_node & ~self._is_neutral, node, -1)
        """That whose scenarios are the owners, if there is one."""
        # What is listed for a node is one variable for all of that node's scenarios.
        is_one = (self._stage >= 0) & (self._common_nodes(use)[0] >= self._stage)
        self._has_foreign_use = ~is_one & (self._members @ (use.astype(bool) > self._owners) > 0)

    def ties(self) -> Iterator[Tie]:
        """The first of each family of entries."""
        for family, is_array in self._families():
            owned = family[self._node[family] >= 0]
            if not len(suspects := owned[self._has_foreign_use[owned]]):
                continue
            is_aligned = is_array and self._is_aligned(family)
            is_listed = self._is_listed[owned].any()
            is_telling = is_listed or self._count > FEW_SCENARIOS
            is_whole = len(owned) == len(family) or (is_listed and 2 * len(owned) > len(family))
            if not is_aligned and not np.isin(self._nodes, self._node[owned]).any(axis=1).all():
                continue
            if is_array and not is_aligned and not (is_telling and is_whole):
                continue
            if is_array and not is_listed and not self._is_singled_out(owned):
                continue
            for tie, used in self._foreign_uses(suspects):
                # Separate variables need more signs of being a list over the scenarios.
                is_most = 2 * np.isin(used, owned).sum() > np.isin(used, family).sum()
                if is_array or is_listed or (is_most and (is_telling or tie.part > 0)):
                    own, theirs = (self._owned(s, owned) for s in (tie.scenario, tie.owner))
                    yield tie if is_listed else tie._replace(owned=(own, theirs))
                    break

    def _owned(self, scenario: int, entries: Ints) -> Entries:
        own = entries[np.isin(self._node[entries], self._nodes[scenario])]
        places = self._variable_of[own]
        pairs = zip(places.tolist(), (own - self._starts[places]).tolist(), strict=True)
        return [(self._variables[place], index) for place, index in pairs]

    def _families(self) -> Iterator[tuple[Ints, bool]]:
        """Entries that may run over the scenarios: of one array, or of separate like variables."""
        alike = defaultdict(list)
        for start, end in zip(self._starts[:-1], self._starts[1:], strict=True):
            for stage in np.unique(self._stage[start:end]):
                entries = start + np.flatnonzero(self._stage[start:end] == stage)
                if self._has_several_owners(entries):
                    yield entries, True
                elif stage < 0:
                    alike[-1 if self._is_listed[entries].any() else self._like[start]].append(
                        entries
                    )
        for entries in map(np.concatenate, alike.values()):
            if self._has_several_owners(entries):
                yield entries, False

    def _has_several_owners(self, entries: Ints) -> bool:
        nodes = self._node[entries]
        return bool(((nodes >= 0) & (nodes != nodes.max())).any())

    def _is_aligned(self, family: Ints) -> bool:
        """Whether the array has an axis on which each index belongs to that scenario."""
        number, entries = self._variable_of[family[0]], family[~self._is_neutral[family]]
        shape = self._variables[number].shape
        indices = np.unravel_index(entries - self._starts[number], shape)
        return any(
            length == self._count and (self._nodes[index, -1] == self._node[entries]).all()
            for length, index in zip(shape, indices, strict=True)
        )

    def _is_singled_out(self, owned: Ints) -> bool:
        """Whether each owner's entries are mentioned on their own, as in `u[s]` but not `u[s:]`."""
        place = self._variable_of[owned[0]]
        mentions = (
            data for row in self._rows for key, data in row if key == self._variables[place].id
        )
        nodes = (self._node[self._starts[place] + np.frombuffer(own, np.int64)] for own in mentions)
        alone = {own[0] for own in nodes if (own == own[0]).all()}
        return alone.issuperset(self._node[owned])

    def _foreign_uses(self, entries: Ints) -> Iterator[tuple[Tie, Ints]]:
        """Each with all the entries of its objective or constraint."""
        is_wanted = np.zeros(len(self._node), dtype=bool)
        is_wanted[entries] = True
        matters, owners = self._weights @ is_wanted > 0, self._owners
        for number, kind in enumerate(self._kinds):
            own = owners.indices[owners.indptr[number] : owners.indptr[number + 1]]
            for part in np.flatnonzero(matters[list(kind.parts)]).tolist():
                used = self._entries(kind.parts[part])
                for entry in np.setdiff1d(used[is_wanted[used]], own)[:1]:
                    scenario = int(np.argmax(self._kind_of == number))
                    owner = int(np.argmax((self._nodes == self._node[entry]).any(axis=1)))
                    place = self._variable_of[entry]
                    index = int(entry - self._starts[place])
                    yield Tie(self._variables[place], index, scenario, part, owner), used

    def _entries(self, row: int) -> Ints:
        entries: Ints = self._weights.indices[slice(*self._weights.indptr[row : row + 2])]
        return entries

    def _weighed(self, rows: list[Row], starts: dict[int, Any]) -> Any:
        """Rows by entries. A mention weighs less, the more like entries its row has."""
        own = [starts[key] + np.frombuffer(data, np.int64) for row in rows for key, data in row]
        of_mention = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        row = np.repeat(of_mention, list(map(len, own)))
        table = sparse(
            np.ones(len(row)), row, np.concatenate([row[:0], *own]), len(rows), len(self._like)
        )
        pairs = table.tocoo().row.astype(np.int64) * len(self._like) + self._like[table.indices]
        _, inverse, counts = np.unique(pairs, return_inverse=True, return_counts=True)
        table.data /= counts[inverse]
        return table

    def _summed(self, rows: list[tuple[int, ...]]) -> Any:
        """Kinds by entries."""
        kind = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        row = np.array([row for own in rows for row in own], dtype=np.int64)
        picks = sparse(np.ones(len(row)), kind, row, len(rows), self._weights.shape[0])
        return picks @ self._weights

    def _common_nodes(self, table: Any) -> tuple[Ints, Ints]:
        """For each column, the last stage at which its kinds' scenarios share a node, and that
        node; or else -1."""
        table, seen = table.tocoo(), self._kind_of >= 0
        stages, nodes = np.full((2, table.shape[1]), -1)
        for stage, own in enumerate(self._nodes[seen].T):
            of_kinds = (_largest(self._kind_of[seen], side, table.shape[0]) for side in (own, -own))
            highest, lowest = (_largest(table.col, of[table.row], len(nodes)) for of in of_kinds)
            is_common = highest == -lowest
            stages[is_common], nodes[is_common] = stage, highest[is_common]
        return stages, nodes


def _largest(labels: Ints, values: Any, count: int) -> Any:
    largest = np.full(count, -np.inf)
    np.maximum.at(largest, labels, values)
    return largest


def _likeness(variable: Any, scenarios: int) -> Hashable:
    """The same for the members of a list of variables."""
    flags = tuple(name for name, value in variable.attributes.items() if value is True)
    stem = re.sub(r"\d+", "", variable.name()) if scenarios <= FEW_SCENARIOS else ""
    return variable.shape, flags, stem
