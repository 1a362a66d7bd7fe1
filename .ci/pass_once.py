"""A pytest plugin that leaves out the tests which passed in an earlier run.

$PASSED_TESTS names the file that lists them. A test that skipped or failed runs again.
"""

import os
from pathlib import Path

import pytest

_RECORD = Path(os.environ["PASSED_TESTS"])


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    passed = set(_RECORD.read_text().splitlines()) if _RECORD.exists() else set()
    config.hook.pytest_deselected(items=[item for item in items if item.nodeid in passed])
    items[:] = [item for item in items if item.nodeid not in passed]


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter) -> None:
    with _RECORD.open("a") as record:
        record.writelines(f"{test.nodeid}\n" for test in terminalreporter.stats.get("passed", []))
