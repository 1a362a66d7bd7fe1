"""Lets results that the first release pickled find their classes, which have moved."""

import sys

from rph._program import layout, risk
from rph._tree import tree

sys.modules |= {f"{__name__}.{m.__name__.rpartition('.')[2]}": m for m in (layout, risk, tree)}
