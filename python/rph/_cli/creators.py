"""A problem from a module for mpi-sppy, by the conventions of its `generic_cylinders`, as far as
the module follows them."""

import importlib
import inspect
import math
from functools import partial
from typing import Any

import rph
from rph._cli.settings import for_parameter, parsed, set_option
from rph._options import did_you_mean

CHANCE_OPTIONS = {"cc_indicator_var": str, "cc_alpha": float}
"""mpi-sppy's options for a chance constraint, with their types."""

_HELPER = "get_mpisppy_helper_object"
_NO_COUNT = "a scenario_creator needs the number of scenarios; add --scenarios N"


def has_creator(module: Any) -> bool:
    return hasattr(module, "scenario_creator") or hasattr(module, _HELPER)


def from_creator(
    module: Any, scenarios: int | list[str] | None, settings: dict[str, str]
) -> rph.Problem:
    _check_not_admm(module)
    is_asked = scenarios is not None
    if not is_asked and "branching_factors" in settings:
        scenarios = math.prod(_factors(settings["branching_factors"]))
    if scenarios is None and "num_scens" in settings:
        scenarios = parsed("num_scens", settings["num_scens"], int)
    count = len(scenarios) if isinstance(scenarios, list) else scenarios
    given = CHANCE_OPTIONS.keys() & settings.keys()
    chance = {name: parsed(name, settings[name], CHANCE_OPTIONS[name]) for name in given}
    if hasattr(module, "kw_creator") or hasattr(module, _HELPER):
        config = _config(module, count, settings)
        others = {name: text for name, text in settings.items() if name not in config}
        module, keywords = _configured(module, config, is_counted=count is not None)
        keywords |= _further_keywords(module, others, keywords, config)
        # The module may have declared them, with defaults of its own.
        if config["cc_indicator_var"] is not None:
            chance = {name: config[name] for name in CHANCE_OPTIONS}
        if count is None:
            count = _own_count(config, keywords)
        elif is_asked and isinstance(scenarios, int):
            _check_count(config, count)
    else:
        keywords = _keywords(module, {n: t for n, t in settings.items() if n not in given}, {})
    names = scenarios if isinstance(scenarios, list) else _names(module, count)
    takes_count = "num_scens" in inspect.signature(module.scenario_creator).parameters
    if takes_count and not hasattr(module, "kw_creator"):
        keywords = {"num_scens": len(names) if count is None else count} | keywords
    return rph.Problem.from_mpisppy(partial(module.scenario_creator, **keywords), names, **chance)


def _check_not_admm(module: Any) -> None:
    if hasattr(module, "consensus_vars_creator"):
        raise rph.ModelError(
            "the model defines consensus_vars_creator, and so is one for mpi-sppy's ADMM, which is "
            "not supported; join its subproblems into one model for each scenario"
        )


def _config(module: Any, count: int | None, given: dict[str, str]) -> Any:
    """mpi-sppy's `Config`, with the settings that are options in it."""
    lent: set[str] = set()

    class Config(importlib.import_module("mpisppy.utils.config").Config):  # type: ignore[misc]
        def add_and_assign(self, name: str, *rest: Any, **named: Any) -> None:
            """The module may add what only rph has declared."""
            if name in lent:
                lent.remove(name)
                del self[name]
            super().add_and_assign(name, *rest, **named)

    config = Config()
    if hasattr(module, "inparser_adder"):
        module.inparser_adder(config)
    counts = {} if count is None else {"num_scens": int, "branching_factors": _factors}
    for name, domain in (counts | CHANCE_OPTIONS).items():
        if name not in config:
            lent.add(name)
            default = 0.0 if name == "cc_alpha" else None
            config.add_to_config(name, name, domain, default, argparse=False)
    if count is not None:
        config["num_scens"] = count
    for name in filter(config.__contains__, given):
        set_option(config, name, given[name])
    return config


def _configured(module: Any, config: Any, is_counted: bool) -> tuple[Any, dict[str, Any]]:
    """The module or the object that it gives in its place, and the creator's keywords."""
    try:
        if hasattr(module, _HELPER):
            module = getattr(module, _HELPER)(config)
        keywords = dict(module.kw_creator(config)) if hasattr(module, "kw_creator") else {}
    except Exception as error:
        if not is_counted and config.get("num_scens") is None:
            error.add_note("if the model needs the number of scenarios, add --scenarios N")
        raise
    _check_not_admm(module)
    if not hasattr(module, "scenario_creator"):
        raise rph.ModelError(
            f"{_HELPER} returns an object of type {type(module).__name__}, which has no "
            "scenario_creator; return one that has the functions of a module for mpi-sppy"
        )
    return module, keywords


def _own_count(config: Any, keywords: dict[str, Any]) -> int | None:
    """The number of scenarios, if the module has set one."""
    if factors := config.get("branching_factors"):
        return int(math.prod(factors))
    count = config.get("num_scens") or keywords.get("num_scens")
    return int(count) if count else None


def _check_count(config: Any, asked: int) -> None:
    if (own := config.get("num_scens")) not in (None, asked):
        raise rph.ModelError(
            f"--scenarios is {asked}, but the model's num_scens is set to {own}; leave out "
            "--scenarios, or give it the scenarios' names"
        )


def _names(module: Any, count: int | None) -> list[str]:
    """As in mpi-sppy, a `scenario_names_creator` may know the number itself."""
    namer = getattr(module, "scenario_names_creator", None)
    if count is not None:
        return list(namer(count)) if namer else [f"scen{k}" for k in range(count)]
    try:
        names = list(namer(None)) if namer else []
    except (TypeError, AssertionError) as error:
        raise rph.ModelError(_NO_COUNT) from error
    if not names:
        raise rph.ModelError(_NO_COUNT)
    return names


def _further_keywords(
    module: Any, settings: dict[str, str], keywords: dict[str, Any], config: Any
) -> dict[str, Any]:
    """A setting that is none of the declared options must be one of the creator's keywords."""
    known = {*keywords, *inspect.signature(module.scenario_creator).parameters}
    if name := min(settings.keys() - known, default=""):
        raise rph.ModelError(
            f"the model has no option {name!r}{did_you_mean(name, [*config, *known])}"
        )
    return _keywords(module, settings, keywords)


def _keywords(module: Any, settings: dict[str, str], defaults: dict[str, Any]) -> dict[str, Any]:
    return {
        name: _factors(text)
        if name == "branching_factors"
        else for_parameter(module.scenario_creator, name, text, defaults.get(name))
        for name, text in settings.items()
    }


def _factors(text: str) -> list[int]:
    factors: list[int] = parsed("branching_factors", text, list[int])
    return factors
