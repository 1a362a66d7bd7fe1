import pytest
from optional import require


@pytest.fixture
def ipopt():
    require("cyipopt")
    return "ipopt"
