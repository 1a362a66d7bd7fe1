"""No sibling modules of the Rust core use each other. import-linter does that for Python."""

import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "rust" / "core" / "src"
PATH = re.compile(r"\b(crate|self|super(?:::super)*)((?:::[a-z_]+)+)")


def test_there_is_no_cycle():
    files = {file: file.relative_to(SOURCE).with_suffix("").parts for file in SOURCE.rglob("*.rs")}
    modules = {file: parts[:-1] if parts[-1] == "mod" else parts for file, parts in files.items()}
    known, uses = set(modules.values()), defaultdict(set)
    for file, module in modules.items():
        for start, rest in PATH.findall(re.sub("//.*", "", file.read_text(encoding="utf-8"))):
            base = () if start == "crate" else module[: len(module) - start.count("super")]
            used = (*base, *rest.split("::")[1:])
            pairs = enumerate(zip(module, used, strict=False), 1)
            depth = next((depth for depth, (one, other) in pairs if one != other), 0)
            if depth and used[:depth] in known:
                uses[module[:depth]].add(used[:depth])
    order = list(TopologicalSorter(uses).static_order())
    assert order.index(("lp",)) < order.index(("oracle",)) < order.index(("hedging",))
    assert uses["benders", "node"] == {("benders", "value"), ("benders", "parameters")}
