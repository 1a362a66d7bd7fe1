"""Writing a file so that it is either as it was or complete, whenever the process dies."""

import itertools
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from rph._errors import ModelError


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise ModelError(f"the path is {path!r}; give a file's name as a string or a Path")
    return Path(os.fsdecode(path))


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A draft that takes the place of `path` if the block ends well."""
    with replacing_all([path]) as (file,):
        yield file


@contextmanager
def replacing_all(paths: list[Path]) -> Iterator[list[BinaryIO]]:
    """No draft takes its place before all are on the disk."""
    with ExitStack() as drafts:
        pairs = [drafts.enter_context(_draft(path)) for path in paths]
        with ExitStack() as opened:
            files: list[BinaryIO] = [opened.enter_context(draft.open("wb")) for draft, _ in pairs]
            yield files
            for file in files:
                file.flush()
                os.fsync(file.fileno())
        for draft, target in pairs:
            if target.exists():
                shutil.copymode(target, draft)
        for draft, target in pairs:
            draft.replace(target)


def back_up(path: Path) -> Path:
    """Copies the file to its name with the first of `.bak`, `.bak2`, ... that is free."""
    names = (Path(f"{path}.bak{number if number > 1 else ''}") for number in itertools.count(1))
    backup = next(name for name in names if not os.path.lexists(name))
    with replacing(backup) as copy, path.open("rb") as original:
        shutil.copymode(path, copy.name)
        shutil.copyfileobj(original, copy)
    return backup


def check_writable(path: Path) -> None:
    """Raise now what `replacing` would raise after a long run."""
    with _draft(path):
        pass


@contextmanager
def _draft(path: Path) -> Iterator[tuple[Path, Path]]:
    # Write through a symbolic link, and never put a file in the place of a device or a pipe.
    target = Path(os.path.realpath(path))
    draft = target.parent / f".rph-{secrets.token_hex(8)}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise ModelError(f"cannot write {path}: it is not a regular file; give a file's name")
        draft.touch(exist_ok=False)
        try:
            yield draft, target
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise ModelError(f"cannot write {path}: {error.strerror}; choose another path") from error
