"""A file of named arrays and a JSON header, written atomically and checksummed.

The bytes are: MAGIC, the format and the header's length (little-endian, 4 and 8 bytes), the
header, the arrays in the header's order (C order), and the SHA-256 of all that.
"""

import hashlib
import json
import math
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rph._errors import ModelError
from rph._results.atomic import replacing

MAGIC = b"\x89rph result\r\n\x1a\n\0"
FORMAT = 1

_SIZES = struct.Struct("<IQ")
_DIGEST = hashlib.sha256().digest_size
_PLAIN_KINDS = "biufUS"


def write_archive(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """The file is either as it was or complete, whenever the process dies."""
    plain = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    for name, array in plain.items():
        if array.dtype.kind not in _PLAIN_KINDS:
            raise TypeError(f"{name} has type {array.dtype}, which cannot be stored")
    index = [[name, array.dtype.str, array.shape] for name, array in plain.items()]
    text = json.dumps({**header, "arrays": index}).encode()
    chunks: list[bytes | memoryview] = [MAGIC, _SIZES.pack(FORMAT, len(text)), text]
    chunks += [array.reshape(-1).view(np.uint8).data for array in plain.values()]

    with replacing(path) as file:
        digest = hashlib.sha256()
        for chunk in chunks:
            digest.update(chunk)
            file.write(chunk)
        file.write(digest.digest())


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    try:
        if path.exists() and not path.is_file():
            raise ModelError(f"cannot read {path}: it is not a regular file; give a file's name")
        with path.open("rb") as file:
            if file.read(len(MAGIC)) != MAGIC:
                raise ModelError(f"{path} is not an rph result; give a file that `save` wrote")
            content = memoryview(file.read())
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}; check the path") from error

    body, digest = content[:-_DIGEST], hashlib.sha256(MAGIC)
    digest.update(body)
    if len(body) < _SIZES.size or digest.digest() != content[-_DIGEST:]:
        raise damaged(path, "its checksum does not match")
    version, length = _SIZES.unpack_from(body)
    if version != FORMAT:
        raise ModelError(
            f"{path} has format {version}, and this rph reads format {FORMAT}; upgrade rph"
        )
    try:
        start = _SIZES.size + length
        header, arrays = json.loads(bytes(body[_SIZES.size : start])), {}
        for name, code, shape in header.pop("arrays"):
            kind = np.dtype(code)
            if kind.kind not in _PLAIN_KINDS:
                raise ValueError(f"{name} has type {kind}")
            end = start + kind.itemsize * math.prod(shape)
            stored = np.frombuffer(body[start:end], kind).reshape(shape)
            arrays[name], start = stored.astype(kind.newbyteorder("=")), end
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise damaged(path, repr(error)) from error
    return header, arrays


def damaged(path: Path, cause: str) -> ModelError:
    return ModelError(f"{path} is damaged ({cause}); restore it from a copy, or solve again")
