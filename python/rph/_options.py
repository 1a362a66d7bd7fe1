"""Checks on the options that the solvers share. Each returns the value to use."""

import difflib
import functools
import inspect
import math
import os
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np

from rph._errors import ModelError
from rph._limits import core_limits

MAX_THREADS = 1024
MIN_TOL = 1e-12

C = TypeVar("C", bound=Callable[..., Any])


def known_keywords(owner: C) -> C:
    """Decorate a class or a function, so that a misspelt keyword raises `ModelError`."""
    function: Any = vars(owner)["__init__"] if isinstance(owner, type) else owner
    names = list(inspect.signature(owner).parameters)

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        check_keywords(owner.__name__, kwargs, names)
        return function(*args, **kwargs)

    if function is owner:
        return cast(C, checked)
    owner.__init__ = checked  # type: ignore[method-assign]
    return owner


def check_keywords(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    names = list(known)
    for name in given:
        if name not in names:
            raise ModelError(
                f"{owner} has no option {name!r}{did_you_mean(name, names)} "
                f"Its options are {', '.join(names)}."
            )


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """The end of a sentence that refuses `word`."""
    names = list(known)
    close = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.8)
    close += [name for name in names if name in word.lower() and len(name) > 2]
    close += difflib.get_close_matches(word.lower(), names, n=1)
    return f"; did you mean {close[0]!r}?" if close else "."


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """One of `choices`, in any letter case."""
    known = list(choices)
    if isinstance(value, str) and value.lower() in known:
        return value.lower()
    raise ModelError(
        f"{name} cannot be {value!r}{did_you_mean(str(value), known)} "
        f"The choices are {', '.join(map(repr, known))}."
    )


def check_positive(name: str, value: object) -> float:
    number = _number(value)
    if not 0 < number < math.inf:
        raise ModelError(f"{name} is {value!r}; it must be a finite number above 0")
    return number


def check_whole(name: str, value: object, least: int, most: int = 2**63 - 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ModelError(f"{name} is {value!r}; it must be a whole number, at least {least}")
    if int(value) > most:
        raise ModelError(f"{name} is {value!r}; it must be at most {most:,}")
    return int(value)


def available_cores() -> int:
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([own, *core_limits()])


def check_threads(threads: object) -> int:
    """None means the cores available."""
    return available_cores() if threads is None else check_whole("threads", threads, 1, MAX_THREADS)


def check_tol(tol: object) -> float:
    number = _number(tol)
    if not MIN_TOL <= number < 1:
        raise ModelError(
            f"tol is {tol!r}; it is a relative accuracy, at least {MIN_TOL:g} and below 1, "
            "such as 1e-4"
        )
    return number


def check_max_time(max_time: object) -> float:
    """None means no limit, which is returned as infinity."""
    seconds = math.inf if max_time is None else _number(max_time)
    if not seconds >= 0:
        raise ModelError(f"max_time is {max_time!r}; it must be None or seconds, at least 0")
    return seconds


def check_seed(seed: object) -> int | None:
    return None if seed is None else check_whole("seed", seed, 0, 2**64 - 1)


def check_progress(progress: object) -> bool | None:
    """None means only on a terminal."""
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise ModelError(f"progress is {progress!r}; it must be True, False or None")
    return None if progress is None else bool(progress)


def _number(value: object) -> float:
    """NaN for what is not a number, so that every comparison refuses it."""
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
