"""The manual and the examples, run as a reader would run them."""

import inspect
import os
import re
import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path
from typing import get_args
from urllib.parse import unquote

import pytest
from optional import require

import rph
from rph._results.data import Status

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.M | re.S)
# What code that needs an optional package looks like.
OPTIONAL = {
    "cyipopt": r'oracle="ipopt"',
    "distributed": r"\b(import|from) distributed\b",
    "linopy": r"\bimport linopy\b",
    "matplotlib": r"\brph\.plot\(|\b(import|from) matplotlib\b",
    "mpisppy": r"\bfrom_mpisppy\(",
    "pyomo": r"\bimport pyomo\b",
    "pypsa": r"\bimport pypsa\b",
    "pandas": r"\.to_frame\(|\b(import|from) pandas\b",
}
# A comment after a `print` quotes its output. From " = " on, it explains the value instead.
QUOTING = re.compile(r"( *)(print\(.*\))  # (.*?)(?: = .*)?")
VALUE = re.compile(
    r"(?<![\w.])-?\d+(?:/\d+|(?:\.\d*)?(?:e[-+]?\d+)?)"
    r"|\b(?:optimal|converged|stalled|infeasible|unbounded|True|False)\b"
)


def script_of(page):
    """The page's Python blocks, each on its own lines, so that a traceback points into the page."""
    text, lines = page.read_text(encoding="utf-8"), []
    for block in FENCE.finditer(text):
        if block[2] == "python":
            lines += [""] * (text.count("\n", 0, block.start(3)) - len(lines))
            lines += [line.removeprefix(block[1]) for line in block[3].splitlines()]
    return "\n".join(lines)


def prose_of(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors_of(page):
    headings = re.findall(r"^#+ +(.*)", prose_of(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def agrees(quoted, printed):
    """Whether a word is the same, or a number rounds to the digits quoted. A fraction is exact."""
    if quoted.isalpha() or printed.isalpha():
        return quoted == printed
    digits, _, exponent = quoted.partition("e")
    decimals = 6 if "/" in quoted else len(digits.partition(".")[2]) - int(exponent or 0)
    return abs(Fraction(quoted) - Fraction(printed)) <= Fraction(10) ** -decimals / 2


def is_quoted(comment, output):
    """Whether the comment's numbers and statuses are all in the output, in the same order."""
    printed = iter(VALUE.findall(output))
    return all(any(agrees(quoted, value) for value in printed) for quoted in VALUE.findall(comment))


def run_and_compare(code, python, script):
    """Runs code, and returns its output and the comments that misquote it."""
    for package, pattern in OPTIONAL.items():
        if re.search(pattern, code):
            require(package)
    lines, comments = code.splitlines(), {}
    for number, line in enumerate(lines, 1):
        if quoting := QUOTING.fullmatch(line):
            indent, call, comments[number] = quoting.groups()
            lines[number - 1] = f"{indent}print('<{number}>'); {call}; print('</{number}>')"
        else:
            assert not re.search(r"\S  # -?\d", line), f"line {number} quotes without a print"
    script.write_text("\n".join(lines), encoding="utf-8")
    output, wrong = python(script), []
    assert "Traceback" not in output
    for number, comment in comments.items():
        printed = "".join(re.findall(rf"<{number}>\n(.*?)</{number}>", output, re.S))
        if not is_quoted(comment, printed):
            wrong.append(f"line {number} quotes {comment!r} and prints {printed!r}")
    return output, wrong


@pytest.fixture
def python(tmp_path):
    """Runs Python in a process of its own, beside a copy of the examples."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    # Importing mpi-sppy would start MPI, which listens on the network, if it found mpi4py.
    for folder in tmp_path, tmp_path / "examples":
        (folder / "mpi4py.py").write_text("raise ImportError")

    def run(*arguments):
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=os.environ | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"},
            capture_output=True,
            encoding="utf-8",
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


@pytest.mark.parametrize("page", [p for p in PAGES if script_of(p)], ids=lambda page: page.name)
def test_a_pages_code_runs(page, python, tmp_path):
    _, wrong = run_and_compare(script_of(page), python, tmp_path / f"{page.stem}_page.py")
    assert wrong == []


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_runs(example, python, tmp_path):
    code = example.read_text(encoding="utf-8")
    output, wrong = run_and_compare(code, python, tmp_path / "examples" / example.name)
    assert output.strip()
    assert wrong == []


def test_a_misquoted_value_is_noticed(python, tmp_path):
    right = [
        "print('optimal', 149.99, [60.0])  # optimal, 150 and 60",
        "print(1 / 12, 2.04e-7)  # 1/12 and 2.0e-7",
        "print(144)  # 144 = 0.8 * 180",
    ]
    misquoted = [
        "print(63.336)  # 63.33",
        "print(-60)  # 60",
        "print(0.08)  # 1/12",
        "print(80, 180)  # 180, 80",
        "print(80, 180)  # 80, 180, 180",
        "print('stalled', 150)  # optimal 150",
    ]
    _, wrong = run_and_compare("\n".join(right + misquoted), python, tmp_path / "quotes.py")
    assert [int(message.split()[1]) for message in wrong] == [4, 5, 6, 7, 8, 9]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    prose, broken = re.sub(r"`[^`]*`", "", prose_of(page)), []
    links = re.findall(r"\]\(([^)\s]+)", prose) + re.findall(r"^\[.+?\]: +(\S+)", prose, re.M)
    for link in (link for link in links if not re.match(r"[a-z]+:", link)):
        name, _, anchor = unquote(link).partition("#")
        if anchor.startswith("rph."):
            # The site has an anchor for each docstring, and its build checks those.
            anchor = ""
        target = page.parent / name if name else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors_of(target)
        ):
            broken.append(link)
    assert broken == []


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^::: rph\.(\w+)", page, re.M)) == set(rph.__all__) - {"__version__"}


def test_help_describes_every_option_and_status():
    described = re.findall(r"^ +(\w+) \(", rph.solve.__doc__, re.M)
    assert set(described) == set(inspect.signature(rph.AsyncSolver).parameters)
    assert [name for name in get_args(Status) if f"`{name}`" not in rph.Result.__doc__] == []


def test_importing_prints_nothing(python):
    assert python("-c", "import rph") == ""


def test_solving_smps_imports_nothing_heavy(python):
    code = """
import sys, rph
from rph._cli import main

problem = rph.read_smps("examples/smps/pellets")
for solve in (rph.solve, rph.ExtensiveSolver().run, rph.AsyncSolver().run):
    assert "optimal" in str(solve(problem))
assert rph.evpi(problem).value > 0
assert main(["solve", "examples/smps/pellets", "--output", "policy.csv"]) == 0
print(sorted({"cvxpy", "pandas", "matplotlib", "pyomo", "dask", "distributed"} & set(sys.modules)))
"""
    assert python("-c", code).splitlines()[-1] == "[]"


def test_the_import_does_not_load_scipy(python):
    assert python("-c", "import sys, rph; print('scipy' in sys.modules)").strip() == "False"
