"""The example's three files, to edit, write and read back."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import rph

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "smps"


@dataclass(frozen=True)
class Files:
    folder: Path
    cor: str
    tim: str
    sto: str

    def but(self, **texts):
        return replace(self, **texts)

    def edit(self, part, old, new):
        assert old in getattr(self, part)
        return self.but(**{part: getattr(self, part).replace(old, new, 1)})

    def each(self, change):
        return self.but(cor=change(self.cor), tim=change(self.tim), sto=change(self.sto))

    def write(self, encode=str.encode, extensions=(".cor", ".tim", ".sto")):
        paths = [self.folder / f"pellets{extension}" for extension in extensions]
        for path, text in zip(paths, (self.cor, self.tim, self.sto), strict=True):
            path.write_bytes(encode(text))
        return paths

    def read(self, **options):
        return rph.read_smps(*self.write(), **options)


@pytest.fixture
def pellets(tmp_path):
    parts = ("cor", "tim", "sto")
    return Files(tmp_path, *((EXAMPLE / f"pellets.{part}").read_text() for part in parts))


@pytest.fixture
def arrays():
    """Turns a problem into dense arrays, each with one leading row a scenario."""

    def dense(problem):
        (family,) = problem._compiled.families
        structure = family.structure
        found = {part: np.array(family.part(part)) for part in structure.spans}
        for part, rows in (("matrix", structure.rows), ("hessian", structure.columns)):
            pattern, shape = getattr(structure, part), (rows, structure.columns)
            found[part] = np.array(
                [
                    sparse.csc_array((values, pattern.indices, pattern.indptr), shape).toarray()
                    for values in found[part]
                ]
            )
        tree = {"nodes": problem.tree._nodes, "probabilities": problem.tree.probabilities}
        return found | tree | {"integer": structure.integer, "listed": structure.listed}

    return dense
