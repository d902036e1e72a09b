"""The axes of a benchmark's grid. An axis is a keyword with the list of values that it takes.

A value that is neither a number nor a text, such as a scenario object, gets a name for the tables.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..envs.grid import axis, check_grid, grid
from ..evaluation.given_env import GivenEnv, read_env
from ..evaluation.layers import layers_of, outline_of
from ..files.writing import plain_scalar
from ..model.sharing import Speeds
from ..problems import Problem, value_label
from ..scenarios import BUILT_IN, NetworkScenario, Scenario, load_scenario
from ..scenarios.distributions import Distribution
from ..scenarios.numbers import NUMBERS, number_of

MAX_SETTINGS = 1000
_LONGEST_NAME = 60


def axes_of(given: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Each keyword's values, once each and in order. A single value becomes a list of one."""
    axes = {}
    for name, value in given.items():
        if _names_scenarios(name, value):
            axes[name] = [value[label] for label in axis(name, value, MAX_SETTINGS)]
        else:
            is_list = isinstance(value, list | tuple | range) or np.ndim(value) > 0
            axes[name] = axis(name, value if is_list else [value], MAX_SETTINGS)
    check_grid(axes.values(), MAX_SETTINGS, "benchmark", "settings")
    return axes


def _names_scenarios(name: str, value: Any) -> bool:
    """Whether this is a mapping from names to scenarios, and not one scenario as JSON."""
    return name == "scenario" and isinstance(value, Mapping) and "format_version" not in value


def named_settings(
    envs: Sequence[GivenEnv], given: Mapping[str, Any], axes: Mapping[str, Sequence[Any]]
) -> Iterator[tuple[GivenEnv, dict[str, str]]]:
    """Yield each env with the names of its axis values that are neither numbers nor texts.

    `envs` must be in the order of `grid(axes)`.
    """
    problem, are_named = envs[0].config.problem, _names_scenarios("scenario", given.get("scenario"))
    along = {
        name: _distinct(name, [str(label).strip() for label in given[name]])
        if _names_scenarios(name, given[name])
        else _names_along(name, values, problem)
        for name, values in axes.items()
    }
    for env, names in zip(envs, itertools.cycle(grid(along))):  # a suite repeats the grid
        # For an env keyword, None means its default. If that is a number, it needs no name.
        shown = {name for name in names if plain_scalar(env.setting.get(name)) is not None}
        names = {k: x for k, x in names.items() if x and not (x == "None" and k in shown)}
        extras = {**env.extras, "scenario": names["scenario"]} if are_named else env.extras
        yield replace(env, extras=extras), names


def _names_along(name: str, values: Sequence[Any], problem: Problem) -> list[str]:
    """A distinct name for each value of an axis. A number or a text needs none, and gets ""."""
    if len(values) < 2:
        return [""]
    attributes = [_attributes(name, value) for value in values]
    labels = [_label(*each, attributes, problem) for each in zip(values, attributes, strict=True)]
    named = zip(_distinct(name, labels), values, strict=True)
    return [label if plain_scalar(value) is None else "" for label, value in named]


def _distinct(name: str, labels: list[str]) -> list[str]:
    counts = Counter(labels)
    return [
        label if label and counts[label] == 1 else f"{label or name} #{number}"
        for number, label in enumerate(labels, 1)
    ]


def _label(
    value: Any, own: dict[str, Any], all_attributes: list[dict[str, Any]], problem: Problem
) -> str:
    if value is None or plain_scalar(value) is not None or isinstance(value, Speeds):
        return str(value)
    if built_in := [name for name, scenario in BUILT_IN.items() if scenario is value]:
        return built_in[0]
    others = [each for each in all_attributes if each and each is not own]
    keys = [key for key in own if any(other.get(key) != own[key] for other in others)]
    said = [own[key] if key == "name" else value_label(problem, key, own[key]) for key in keys]
    label = ", ".join(said) or own.get("name", "")
    return label if len(label) <= _LONGEST_NAME else ""


def _attributes(name: str, value: Any) -> dict[str, Any]:
    """The attributes of an axis value as numbers and texts, from which its name is built."""
    if value is None or plain_scalar(value) is not None:  # do not read a file just for a name
        is_built_in = name == "scenario" and value in BUILT_IN
        return _attributes(name, BUILT_IN[value]) if is_built_in else {}
    if name == "env":
        config, wrappers = read_env(value, {}).config, outline_of(layers_of(value))
        attributes = {
            "env": config.env_id,
            **config.values,
            "wrappers": " ".join(wrappers) or "none",
        }
        return {key: _text(each) for key, each in attributes.items()}
    if name == "scenario" and isinstance(value := load_scenario(value), Scenario | NetworkScenario):
        numbers = {key: number_of(value, key) for key in ("num_users", "num_servers", *NUMBERS)}
        return {key: _text(each) for key, each in numbers.items() if each is not None}
    own = value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
    public = {str(key): _text(own[key]) for key in own if not str(key).startswith("_")}
    return public | {"name": _text(value)}


def _text(value: Any) -> Any:
    if (scalar := plain_scalar(value)) is not None:
        return scalar
    kind = "none" if value is None else getattr(value, "__name__", type(value).__name__)
    if isinstance(value, Distribution):
        return f"{kind}({','.join(f'{size:g}' for size in np.ravel(value.sizes))})"
    return kind
