import os
from importlib.util import find_spec

import pytest


@pytest.fixture
def ipopt():
    if find_spec("cyipopt") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("cyipopt is not installed")
    return "ipopt"
