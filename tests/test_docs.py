"""The manual and the examples, run as a reader would run them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.M | re.S)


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


@pytest.fixture
def python(tmp_path):
    """Runs Python in a process of its own, beside a copy of the examples."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")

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
    script = tmp_path / f"{page.stem}_page.py"
    script.write_text(script_of(page), encoding="utf-8")
    assert "Traceback" not in python(script.name)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_runs(example, python):
    output = python(f"examples/{example.name}")
    assert output.strip()
    assert "Traceback" not in output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    prose, broken = re.sub(r"`[^`]*`", "", prose_of(page)), []
    links = re.findall(r"\]\(([^)\s]+)", prose) + re.findall(r"^\[.+?\]: +(\S+)", prose, re.M)
    for link in (link for link in links if not re.match(r"[a-z]+:", link)):
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors_of(target)
        ):
            broken.append(link)
    assert broken == []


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
print(sorted({"cvxpy", "pandas", "matplotlib", "dask", "distributed"} & set(sys.modules)))
"""
    assert python("-c", code).splitlines()[-1] == "[]"
