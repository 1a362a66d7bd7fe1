"""Finding the three files from what the user named."""

import os
from pathlib import Path
from typing import TypeAlias

from rph._errors import ModelError
from rph._frontends.smps.text import read_text

PathLike: TypeAlias = str | os.PathLike[str]

_EXTENSIONS = {
    "core": (".cor", ".core", ".mps", ".lp"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}
_COMPRESSED = (".gz", ".bz2", ".xz")
_REMEDY = "give the core, time and stoch files as three paths"


def locate(core: PathLike, time: PathLike | None, stoch: PathLike | None) -> list[Path]:
    """The core, time and stoch files."""
    first = _as_path(core)
    named = {"time": time, "stoch": stoch}
    found = {role: _as_path(path) for role, path in named.items() if path is not None}
    try:
        if found:
            found["core"] = first
        if len(found) < len(_EXTENSIONS):
            found = _complete(first, found)
    except OSError as error:
        raise ModelError(f"cannot read {error.filename or first}: {error.strerror}") from None
    return [found[role] for role in _EXTENSIONS]


def _as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in (text := os.fsdecode(path)) or not text:
        raise ModelError(f"{path!r} is not a path; {_REMEDY}, or one stem, folder or .smps file")
    return Path(os.path.expanduser(text))


def _split(path: Path) -> tuple[str, str]:
    """The stem and the lower-case extension, looking through compression."""
    if path.suffix.lower() in _COMPRESSED:
        path = path.with_suffix("")
    return path.stem, path.suffix.lower()


def _role(path: Path) -> str | None:
    extension = _split(path)[1]
    return next((role for role, known in _EXTENSIONS.items() if extension in known), None)


def _complete(path: Path, found: dict[str, Path]) -> dict[str, Path]:
    if path.is_dir():
        beside = matching = _files_in(path)
    else:
        stem, extension = _split(path)
        if not path.is_file():
            # A stem may end in .lp, as with model.lp.cor.
            names_file = extension == ".smps" or (_role(path) and extension != ".lp")
            if names_file or not path.parent.is_dir():
                raise ModelError(f"{path} does not exist")
            stem = path.name
        elif extension == ".smps":
            return _listed_in(path) | {role: found[role] for role in found.keys() - {"core"}}
        else:
            found = {_role(path) or "core": path} | found
        beside = _files_in(path.parent)
        matching = [file for file in beside if _split(file)[0] == stem] or [
            file for file in beside if _split(file)[0].lower() == stem.lower()
        ]
        if not matching and not found:
            raise ModelError(f"{path} does not exist, and no SMPS file has it as its stem")
    lists = [file for file in matching if _split(file)[1] == ".smps"]
    if len(lists) == 1 and not found:
        return _listed_in(lists[0])
    return {role: found.get(role) or _only(role, path, matching, beside) for role in _EXTENSIONS}


def _files_in(folder: Path) -> list[Path]:
    # Archives made on macOS leave a hidden "._name" twin beside each file.
    return sorted(f for f in folder.iterdir() if not f.name.startswith("._") and f.is_file())


def _only(role: str, path: Path, matching: list[Path], beside: list[Path]) -> Path:
    candidates = [file for file in matching if _role(file) == role]
    # Beside another core, such a file is most often a copy for people, or an extensive form.
    for ending in ".lp", ".mps":
        candidates = [file for file in candidates if _split(file)[1] != ending] or candidates
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise ModelError(f"{path} has several {role} files ({_names(candidates)}); {_REMEDY}")
    others = [file for file in beside if _role(file) == role]
    raise ModelError(
        f"found no {role} file ({', '.join(_EXTENSIONS[role])}) for {path}"
        + (f", though its folder has {_names(others)}" if others else "")
        + f"; {_REMEDY}"
    )


def _names(files: list[Path]) -> str:
    return ", ".join(file.name for file in files[:8]) + (", ..." if len(files) > 8 else "")


def _listed_in(path: Path) -> dict[str, Path]:
    """A .smps file names the three files, relative to itself."""
    lines = (line.strip() for line in read_text(path).split("\n"))
    names = [line for line in lines if line and line[0] not in "*#"]
    if len(names) == 1:
        names = names[0].split()
    if len(names) != len(_EXTENSIONS):
        raise ModelError(f"{path} must name the core, time and stoch files, one a line")
    files = [path.parent / name.replace("\\", "/") for name in names]
    by_extension = {role: file for file in files if (role := _role(file))}
    if len(by_extension) == len(files):
        return by_extension
    return dict(zip(_EXTENSIONS, files, strict=True))
