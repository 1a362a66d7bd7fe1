"""A file that is replaced whole, and gzipped if its name says so."""

import gzip
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from rph._results.atomic import replacing


@contextmanager
def replacing_compressed(path: Path) -> Iterator[Any]:
    with ExitStack() as stack:
        file: Any = stack.enter_context(replacing(path))
        if path.suffix.lower() == ".gz":
            file = stack.enter_context(gzip.GzipFile(path.stem, "wb", 6, file, mtime=0))
        yield file
