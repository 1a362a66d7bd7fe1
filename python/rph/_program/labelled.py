"""Values for scalars that have indices, as a Pyomo component's do, matched by label."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rph._errors import ModelError
from rph._program.indices import Key, as_grid, as_key
from rph._tree import labels
from rph._tree.inputs import as_numbers


class Indices(NamedTuple):
    keys: list[Key]
    """In C order."""
    shape: tuple[int, ...]
    is_ordered: bool = True
    """Whether the user can know that order, and so give values without labels."""

    def values(self, given: Any, name: str) -> NDArray[Any]:
        """One value for each index, in their shape."""
        if labels.is_pandas(given) and self._says_nothing(given):
            given = given.to_numpy()
        if not labels.has_labels(given):
            self.check_ordered(name)
            array = as_numbers(given, name, least=0)
            if array.shape != self.shape:
                raise ModelError(f"{name} has shape {array.shape}; it must be {self.shape}")
            return array
        if not self.shape:
            raise ModelError(f"{name} has labels, but must be a number")
        if not labels.labels_of(given):
            return self._by_position(given, name)
        found = list(_entries(given))
        keys, entries = [key for key, _ in found], [entry for _, entry in found]
        if all(np.isscalar(entry) for entry in entries):
            # A table has a place for every pair of labels, even where the indices have none.
            if len(keys) > len(self.keys):
                keys, entries = _without_blanks(keys, entries)
            chosen = [entries[place] for place in self._places(keys, name)]
            return as_numbers(chosen, name, least=1).reshape(self.shape)
        return self._by_parts(keys, entries, name)

    def table(self, frame: Any, name: str) -> NDArray[Any]:
        """From a frame with a column for each index."""
        columns = frame.columns.tolist()
        if len(columns) == len(self.keys) and _are_positions(columns, self.keys):
            self.check_ordered(name)
        else:
            frame = frame.iloc[:, self._places(list(map(as_key, columns)), name)]
        return as_numbers(frame.to_numpy(), name, least=2).reshape(len(frame), *self.shape)

    def match(self, given: Sequence[Hashable]) -> list[int] | None:
        """Where each index is among the labels. Their levels may be in another order."""
        keys = list(map(as_key, given))
        if (places := labels.places_of(self.keys, keys)) is not None:
            return places
        if len(depths := set(map(len, keys))) != 1 or (depth := depths.pop()) > 4:
            return None
        turned = (
            [tuple(key[k] for k in own) for key in keys] for own in permutations(range(depth))
        )
        found = [own for other in turned if (own := labels.places_of(self.keys, other))]
        return found[0] if len(found) == 1 else None

    def check_ordered(self, name: str) -> None:
        if not self.is_ordered and len(self.keys) > 1:
            raise ModelError(
                f"{name} has no labels, and its Pyomo set has no order; give a dict or a pandas "
                "object that is labelled with the indices, or make the set from a list"
            )

    def _places(self, given: list[Key], name: str) -> list[int]:
        if (places := self.match(given)) is not None:
            return places
        texts, wanted = (set(map(labels.as_text, own)) for own in (given, self.keys))
        if odd := [key for key in given if labels.as_text(key) not in wanted]:
            fault = f"has the label {labels.shown(odd[:1])}, which is no index"
        elif odd := [key for key in self.keys if labels.as_text(key) not in texts]:
            fault = f"lacks the label {labels.shown(odd[:1])}"
        else:
            fault = "has a label twice"
        raise ModelError(
            f"{name} {fault}; label it with the indices {labels.shown(self.keys)}, each once, or "
            "give an array in their order"
        )

    def _says_nothing(self, given: Any) -> bool:
        if given.shape != self.shape or labels.has_labels(given.to_numpy()):
            return False
        if given.ndim == 1:
            return _are_positions(given.index.tolist(), self.keys)
        parts = [list(dict.fromkeys(key[k : k + 1] for key in self.keys)) for k in range(2)]
        return all(map(_are_positions, (axis.tolist() for axis in given.axes), parts))

    def _by_position(self, entries: Sequence[Any], name: str) -> NDArray[Any]:
        """A list along the first axis, whose entries have labels."""
        self.check_ordered(name)
        if len(self.shape) < 2 or len(entries) != self.shape[0]:
            raise ModelError(f"{name} has {len(entries)} entries; its shape must be {self.shape}")
        return self._by_parts(list(dict.fromkeys(key[:1] for key in self.keys)), entries, name)

    def _by_parts(self, heads: list[Key], entries: Sequence[Any], name: str) -> NDArray[Any]:
        """Each entry has the values of the indices that begin with its head."""
        depth, parts = len(heads[0]), defaultdict(list)
        for place, key in enumerate(self.keys):
            parts[key[:depth]].append(place)
        order = Indices(list(parts), (len(parts),))._places(heads, name)
        flat: dict[int, float] = {}
        for own, entry in zip(parts.values(), order, strict=True):
            grid = np.array(own)[as_grid([self.keys[place][depth:] for place in own])]
            tails = [self.keys[place][depth:] for place in grid.ravel()]
            rest = Indices(tails, grid.shape if tails[0] else (), self.is_ordered)
            values = rest.values(entries[entry], f"{name} at {labels.shown([heads[entry]])}")
            flat |= zip(grid.ravel().tolist(), values.ravel().tolist(), strict=True)
        return np.array([flat[place] for place in range(len(flat))]).reshape(self.shape)


def _entries(given: Any, head: Key = ()) -> Iterator[tuple[Key, Any]]:
    """What lies under the labels, with all the labels that lead to it."""
    if labels.is_pandas(given, "DataFrame"):
        pairs = given.iterrows()
    elif labels.labels_of(given):
        pairs = given.items()
    else:
        yield head, given
        return
    for label, entry in pairs:
        yield from _entries(entry, head + as_key(label))


def _without_blanks(keys: list[Key], entries: list[Any]) -> tuple[list[Key], list[Any]]:
    kept = [place for place, entry in enumerate(entries) if entry == entry]
    return [keys[place] for place in kept], [entries[place] for place in kept]


def _are_positions(given: list[Hashable], keys: list[Key]) -> bool:
    """Whether labels that are not the indices can only mean their order: pandas' own numbering, or
    names for indices that merely count."""
    if labels.places_of(keys, list(map(as_key, given))) is not None:
        return False
    if labels.is_counting(given):
        return True
    texts = [str(labels.as_text(key[0])) for key in keys if len(key) == 1]
    counts = ([str(k) for k in range(start, start + len(keys))] for start in (0, 1))
    is_apart = set(texts).isdisjoint(map(labels.as_text, given))
    return texts in counts and is_apart and not labels.is_misnumbered(tuple(given))
