"""Draws the README's figure from the tables of docs/how-it-works/performance.md, so run it after
changing those. Each dot is a case that both rph and a peer finished."""

import re
import statistics
from collections.abc import Iterator

from harness import ROOT
from matplotlib.figure import Figure

PAGE = ROOT / "docs" / "how-it-works" / "performance.md"
KINDS = {
    "Trees": {
        "planners' models of many shapes\nagainst PIQP, Clarabel or HiGHS": (
            "Planners' models",
            "Models of many shapes",
        ),
        "large public instances\nagainst those, or an L-shaped method": ("Public instances",),
        "integer programs\nagainst HiGHS": ("Integers",),
    },
    "Long horizons": {"24 to 168 stages\nagainst a textbook SDDP": ("Long horizons",)},
    "Large networks": {
        "power grids in CVXPY\nagainst PIQP, Clarabel or HiGHS": ("A few large scenarios",),
        "PyPSA networks\nagainst its solve with HiGHS's best option": ("PyPSA",),
    },
}
"""Each line of the figure has the cases under some of the page's headings."""


def speedups(heading: str) -> Iterator[float]:
    section = re.search(rf"^#+ {heading}\n(.*?)(?=^#)", PAGE.read_text("utf-8"), re.M | re.S)
    for table in re.findall(r"(?:^\|.*\n)+", section[1], re.M):
        titles, _, *rows = ([own.strip() for own in line.split("|")] for line in table.splitlines())
        for row in rows:
            pairs = zip(titles, (re.match(r"[\d.]+", cell.strip("*")) for cell in row), strict=True)
            numbers = {title: float(found[0]) for title, found in pairs if found}
            if ratio := numbers.get("faster by", numbers.get("sooner by")):
                yield ratio
            elif {"best peer", "`rph.solve`"} <= numbers.keys():
                yield numbers["best peer"] / numbers["`rph.solve`"]


def main() -> None:
    picture = Figure(figsize=(8, 3.5), layout="constrained")
    ax, labels = picture.subplots(), []
    for number, (kind, lines) in enumerate(KINDS.items()):
        for k, (label, headings) in enumerate(lines.items()):
            ratios, y = [own for heading in headings for own in speedups(heading)], len(labels)
            style = {"color": f"C{number}", "alpha": 0.55, "label": "" if k else kind.lower()}
            ax.plot(ratios, [y] * len(ratios), "o", **style)
            ax.plot(mean := statistics.geometric_mean(ratios), y, "k|", markersize=16)
            ax.text(mean, y - 0.27, f"{mean:.2g}", ha="center", fontsize="small")
            labels.append(label)
    ax.axvline(1, color="grey", lw=1)
    ax.set(xscale="log", ylim=(len(labels) - 0.5, -0.7))
    ax.set_xlabel(
        "times as fast, in CPU time on one thread; bars are geometric means", size="small"
    )
    ax.set_yticks(range(len(labels)), labels, fontsize="small")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower right", fontsize="small", frameon=False)
    picture.savefig(ROOT / "docs" / "figures" / "overview.png", dpi=130)


if __name__ == "__main__":
    main()
