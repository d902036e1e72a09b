"""The parameters that an env uses at one setting, from its problem's keywords and its scenario."""

import dataclasses
import inspect
import json
from typing import Any, NamedTuple

from ..model.frame import SHARED_FIELDS
from ..model.sharing import SERVER_KEYWORDS
from ..scenarios import BUILT_IN, NetworkScenario, Sampler, Scenario
from ..scenarios.distributions import Distribution
from ..scenarios.network.scenario import JOB_FIELDS
from ..scenarios.numbers import number_of, why_unused
from ..scenarios.radio import RADIO_NUMBERS, THERMAL_NOISE_DBM_PER_HZ
from ..scenarios.stored import value_contents
from .base import EnvConfig
from .keywords import DEADLINE, DEGRADATION, SCENARIO, Keyword, ServerKeyword


def _model_part(name: str, meaning: str, unit: str = "", symbol: str = "") -> Keyword:
    """A `Keyword` that only labels a fixed part of the model, and that no env takes."""
    return Keyword(name, None, "", unit, meaning=meaning, table_symbol=symbol)


_NOISE = _model_part("noise_density", "thermal noise density", "dBm/Hz", "N_0")
_SLOT = _model_part("slot", "length of a slot", "s")
_LINKS = _model_part("links", "link rates")
_SITES = _model_part("sites", "sites of the servers")
_MOBILITY = _model_part("mobility", "movement of the users")


class Parameter(NamedTuple):
    """One row of a parameter table.

    Attributes:
        keyword: its name, symbol, meaning and unit.
        value: a number in SI units, a list, a text, or an object such as a distribution.
        remark: what else a reader must know about the value, such as "per episode".
    """

    keyword: Keyword
    value: Any
    remark: str = ""


def used_parameters(config: EnvConfig) -> list[Parameter]:
    """Each keyword, field and number of the scenario that the env's frames or results depend on."""
    problem, scenario = config.problem, config.scenario
    keywords = dict(problem.base.settable)
    for keyword in (DEGRADATION, DEADLINE):  # a problem may leave these two to the scenario
        if keyword.name in problem.drawn_fields:
            keywords.setdefault(keyword.name, keyword)
    unused = _unused_keywords(config)
    found = [_parameter(config, keywords[name]) for name in keywords if name not in unused]
    found = [each for each in found if each.value is not None]
    if _uses_radio(config):
        found.sort(key=lambda each: each.keyword.name in RADIO_NUMBERS)
        found.append(Parameter(_NOISE, THERMAL_NOISE_DBM_PER_HZ))
    if isinstance(scenario, NetworkScenario):
        found += [
            Parameter(_LINKS, "Shannon rate, with log-normal shadowing"),
            Parameter(_SITES, scenario.sites or "hexagonal lattice"),
            Parameter(_MOBILITY, scenario.mobility or "random waypoint model"),
            Parameter(_SLOT, 1.0),
        ]
    return found


def _uses_radio(config: EnvConfig) -> bool:
    return not why_unused(config.scenario, "noise_figure_db", config.problem.frame_fields)


def _unused_keywords(config: EnvConfig) -> set[str]:
    problem, scenario = config.problem, config.scenario
    unused = {*problem.base.unused_keywords(config)}
    for name in problem.base.settable.keys() - problem.base.keyword_named.keys():
        is_sampled = isinstance(scenario, Sampler) and name in problem.drawn_fields
        if not is_sampled and why_unused(scenario, name, problem.frame_fields):
            unused.add(name)
    if config.server.fixed_degradation is not None:
        unused.add(DEGRADATION.name)
    draws_users = any(name not in SHARED_FIELDS for name in problem.drawn_fields)
    if not draws_users and SCENARIO.name not in config.given:
        unused.add(SCENARIO.name)
    return unused


def _parameter(config: EnvConfig, keyword: Keyword) -> Parameter:
    name, problem, scenario = keyword.name, config.problem, config.scenario
    value = config.values[name] if name in config.values else number_of(scenario, name)
    if name == SCENARIO.name:
        return Parameter(keyword, _scenario_name(config))
    if inspect.isroutine(value):  # such as a utility
        return Parameter(keyword, value.__name__)
    if isinstance(scenario, Sampler) and name not in config.given:
        if name in problem.drawn_fields:
            return Parameter(keyword, "drawn by the scenario")
        if name in problem.frame_fields:
            return Parameter(keyword, value, "unless the scenario draws it")
    if isinstance(value, Distribution) and (redraw := _redraw_of(config, name, value)) != "frame":
        return Parameter(keyword, value, f"per {redraw}")
    return Parameter(keyword, value)


def _scenario_name(config: EnvConfig) -> Any:
    """A built-in scenario's name, the path of a file, or the user's own sampler."""
    given = config[SCENARIO.name]
    names = (name for name, scenario in BUILT_IN.items() if scenario is config.loaded)
    is_data = isinstance(given, Scenario | NetworkScenario | dict)
    return next(names, "custom" if is_data else given)


def _redraw_of(config: EnvConfig, name: str, value: Distribution) -> str:
    """How often a value is drawn: per "frame", per "episode", or on the network per "job"."""
    problem = config.problem
    if value.redraw:
        return value.redraw
    if name in problem.field_named:
        return problem.field_named[name].redraw
    if isinstance(config.scenario, NetworkScenario):
        return "job" if name in JOB_FIELDS else "episode"
    return "episode" if name in problem.kept_for_episode else "frame"


def stored_parameters(config: EnvConfig) -> dict[str, Any]:
    """`used_parameters` by name, as JSON data in SI units."""
    return {each.keyword.name: _as_json(each.value) for each in used_parameters(config)}


def _as_json(value: Any) -> Any:
    """The value as JSON data, or the name of its class if JSON cannot represent it.

    A keyword of a user's problem may have any value.
    """
    try:
        return json.loads(json.dumps(value_contents(value)))
    except (TypeError, ValueError, RecursionError):
        return type(value).__name__


def used_scenario(config: EnvConfig) -> Any:
    """The config's scenario, with the values that the env's keywords and defaults give it."""
    scenario, problem = config.scenario, config.problem.base
    if not isinstance(scenario, Scenario | NetworkScenario):
        return scenario
    names = ["num_users", *SHARED_FIELDS, "num_servers", "start_cost"]
    names += [x for x in SERVER_KEYWORDS if isinstance(problem.keyword_named.get(x), ServerKeyword)]
    changes = {x: config[x] for x in names if x in config.values and hasattr(scenario, x)}
    if config.server.fixed_degradation is not None:
        changes["degradation"] = None
    return dataclasses.replace(scenario, **changes, own={x: config[x] for x in scenario.own})
