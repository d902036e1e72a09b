"""The axes of a benchmark: each keyword's values, and names for those that need one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..envs.grid import axis, check_grid
from ..evaluation.given_env import read_env
from ..evaluation.layers import layers_of, outline_of
from ..files.writing import plain_scalar
from ..problems import Problem, value_label
from ..scenarios import BUILT_IN, NetworkScenario, Scenario, load_scenario
from ..scenarios.distributions import Distribution
from ..scenarios.numbers import NUMBERS, number_of

MAX_SETTINGS = 1000
_LONGEST_NAME = 60


def axes_of(given: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Each keyword's values, once each and in order. A lone value is a list of one."""
    axes = {}
    for name, value in given.items():
        if names_scenarios(name, value):
            axes[name] = [value[label] for label in axis(name, value, MAX_SETTINGS)]
        else:
            is_list = isinstance(value, list | tuple | range) or np.ndim(value) > 0
            axes[name] = axis(name, value if is_list else [value], MAX_SETTINGS)
    check_grid(axes.values(), MAX_SETTINGS, "benchmark", "settings")
    return axes


def names_scenarios(name: str, value: Any) -> bool:
    """Whether this is a mapping from names to scenarios, and not one scenario as JSON."""
    return name == "scenario" and isinstance(value, Mapping) and "format_version" not in value


def names_along(name: str, given: Any, values: Sequence[Any], problem: Problem) -> list[str | None]:
    """What to call each value of an axis: as the user does, or by what sets it apart.

    A number or a text needs no name, and has None.
    """
    if names_scenarios(name, given):
        labels = [str(label).strip() for label in given]
    elif len(values) < 2:
        return [None]
    else:
        traits = [_traits(name, value) for value in values]
        known = [each for each in traits if each]
        labels = [_label(each, known, problem) for each in traits]
        for index, value in enumerate(values):
            labels[index] = next((n for n in BUILT_IN if BUILT_IN[n] is value), labels[index])
            labels[index] *= len(labels[index]) <= _LONGEST_NAME
            labels[index] = labels[index] if plain_scalar(value) is None else str(value)
    numbered = [
        label if label and labels.count(label) == 1 else f"{label or name} #{number}"
        for number, label in enumerate(labels, 1)
    ]
    return [
        label if names_scenarios(name, given) or plain_scalar(value) is None else None
        for label, value in zip(numbered, values, strict=True)
    ]


def _label(own: dict[str, Any], everyones: list[dict[str, Any]], problem: Problem) -> str:
    differing = [key for key in own if any(other.get(key) != own[key] for other in everyones)]
    return ", ".join(
        own[key] if key == "name" else value_label(problem, key, own[key]) for key in differing
    )


def _traits(name: str, value: Any) -> dict[str, Any]:
    """What a value is made of, as numbers and texts."""
    if plain_scalar(value) is not None:  # a scenario's file is not read twice for this
        is_built_in = name == "scenario" and value in BUILT_IN
        return _traits(name, BUILT_IN[value]) if is_built_in else {}
    if name == "env":
        config, wrappers = read_env(value, {}).config, outline_of(layers_of(value))
        traits = {"env": config.env_id, **config.values, "wrappers": " ".join(wrappers) or "none"}
        return {key: _text(each) for key, each in traits.items()}
    if name == "scenario" and isinstance(value := load_scenario(value), Scenario | NetworkScenario):
        numbers = {key: number_of(value, key) for key in ("num_users", "num_servers", *NUMBERS)}
        return {key: _text(each) for key, each in numbers.items() if each is not None}
    own = value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
    public = {str(key): _text(own[key]) for key in own if not str(key).startswith("_")}
    return public | {"name": _text(value)}


def _text(value: Any) -> Any:
    if (scalar := plain_scalar(value)) is not None:
        return scalar
    kind = "None" if value is None else getattr(value, "__name__", type(value).__name__)
    if isinstance(value, Distribution):
        return f"{kind}({' '.join(f'{size:g}' for size in np.ravel(value.sizes))})"
    return kind
