"""The values of `--set`, read as the types that the model declares for them."""

import ast
import inspect
import re
import types
import typing
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from pathlib import PurePath
from typing import Any

from rph._errors import ModelError

_TRUTHS = dict.fromkeys(("true", "yes", "on", "1"), True)
_TRUTHS |= dict.fromkeys(("false", "no", "off", "0"), False)
_WANTED = {bool: "true or false", int: "a whole number", float: "a number"}


def set_option(config: Any, name: str, text: str) -> None:
    """Of mpi-sppy's `Config`. An option's domain is any function, and Python's `bool` and `int`
    would make True of "no" and 1 of 1.9. The others read text, as on mpi-sppy's command line."""
    # The get of mpi-sppy's class gives the value, and that of its base the declaration.
    from pyomo.common.config import ConfigDict

    option = ConfigDict.get(config, name)
    domain = option._domain
    if domain is None:
        value = parsed(name, text, _kind_of(option.value()))
    elif domain in (bool, int, float, list, tuple, dict):
        value = parsed(name, text, domain)
    else:
        value = text
    try:
        config[name] = value
    except ValueError as error:
        # Such as a choice among numbers. The domain must take the literal as it is, without a cast.
        with suppress(ValueError):
            config[name] = value = _literal(name, text)
            if config[name] == value:
                return
        raise ModelError(f"--set {name}={text}: {' '.join(str(error).split())}") from error


def for_parameter(function: Callable[..., Any], name: str, text: str, given: object) -> Any:
    """By the parameter's annotation, or else by the value that it would have had."""
    parameter = inspect.signature(function).parameters.get(name)
    if parameter is not None:
        kind = parameter.annotation
        if isinstance(kind, str):
            # Only this annotation need be valid here, so it is resolved by itself.
            holder = types.SimpleNamespace(__annotations__={name: kind})
            with suppress(NameError, SyntaxError, TypeError, AttributeError):
                kind = typing.get_type_hints(holder, getattr(function, "__globals__", {}))[name]
        if kind is not parameter.empty and not isinstance(kind, str):
            return parsed(name, text, kind)
        if given is None and parameter.default is not parameter.empty:
            given = parameter.default
    return parsed(name, text, _kind_of(given))


def parsed(name: str, text: str, kind: Any) -> Any:
    """For a kind that says nothing, a Python literal if the text is one."""
    origin, parts, word = typing.get_origin(kind) or kind, typing.get_args(kind), text.strip()
    if origin in (typing.Union, types.UnionType):
        kinds = [part for part in parts if part is not type(None)]
        if word == "None" and len(kinds) < len(parts):
            return None
        return parsed(name, text, kinds[0] if len(kinds) == 1 else None)
    if origin is typing.Literal:
        if word not in (choices := {str(part): part for part in parts}):
            raise ModelError(f"--set {name}={text}: give one of {', '.join(choices)}")
        return choices[word]
    if kind is str:
        return text
    if kind is Real and word == "None":
        return None
    if kind is Real:
        kind = int if re.fullmatch(r"[-+]?\d+", word) else float
    if kind in (bool, int, float):
        try:
            return _TRUTHS[word.lower()] if kind is bool else kind(word)
        except (KeyError, ValueError):
            raise ModelError(f"--set {name}={text}: give {_WANTED[kind]}") from None
    if origin in (list, tuple, Sequence):
        if len(set(parts) - {...}) == 1 and parts[0] in (bool, int, float, str):
            words = re.split(r"\s*,\s*" if parts[0] is str else r"[,\s]+", word.strip("[]() "))
            items = [parsed(name, own.strip("'\""), parts[0]) for own in words if own]
        elif not isinstance(items := _literal(name, text), list):
            items = items.split(",") if isinstance(items, str) else [items]
        return tuple(items) if origin is tuple else items
    if isinstance(kind, type) and issubclass(kind, PurePath | Fraction | Decimal):
        return kind(text)
    return _literal(name, text)


def _kind_of(default: object) -> Any:
    """A default of 1 does not say that 1.5 is wrong."""
    if isinstance(default, bool | str | PurePath):
        return type(default)
    if isinstance(default, int | float):
        return Real
    return type(default) if isinstance(default, list | tuple) else None


def _literal(name: str, text: str) -> Any:
    """A Python value such as 3, True or 3,3 if it is one, and otherwise the text."""
    word = text.strip()
    if word.lower() in ("true", "false"):
        return word.lower() == "true"
    if word.lower() in _TRUTHS and not word.isdigit():
        raise ModelError(
            f"--set {name}={text} may be text or a truth value, and the model declares no type for "
            f"it; write true or false, or put quotes inside the shell's: {name}=\"'{word}'\""
        )
    try:
        value = ast.literal_eval(
            ",".join(word.split()) if word.replace(" ", "").isdigit() else word
        )
    except (ValueError, SyntaxError):
        return text
    return list(value) if isinstance(value, tuple) else value
