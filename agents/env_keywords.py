"""An env's keywords and their ranges, in the form that a run stores."""

import hashlib
import itertools
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ..files.numbers import parse_quantity
from ..files.units import DIMENSIONS
from ..model.checks import quantity, unknown, whole_number
from ..problems import PROBLEMS, EnvConfig
from ..scenarios import BUILT_IN, load_scenario, scenario_data
from .ranges import Range, Value, read_range

_MOST_CORNERS = 1000


def replace(config: EnvConfig, **keywords: Any) -> EnvConfig:
    return config.replace(**keywords)


def features_of(objective: str) -> dict[str, float | None]:
    return dict(PROBLEMS[objective].features) if objective in PROBLEMS else {}


def storable(name: str, value: Any) -> Value:
    """A keyword's value as plain JSON. A scenario becomes its name or its absolute path."""
    if name != "scenario":
        return value.item() if hasattr(value, "item") else value
    if not isinstance(value, str | os.PathLike):
        raise ValueError("A run stores its scenario, so give it as a name or a TOML path")
    is_name = isinstance(value, str) and value.lower() in BUILT_IN
    return str(value).lower() if is_name else os.path.abspath(value)


def resolved(config: EnvConfig) -> dict[str, Value]:
    """The value of each keyword of `config` that is one number, given or not."""
    values = dict(config.values)
    values |= {"scenario": next((n for n, k in BUILT_IN.items() if k is config.scenario), None)}
    return {name: value for name, value in values.items() if isinstance(value, Value)}


def read_ranges(given: Mapping[str, Any] | None, config: EnvConfig) -> dict[str, Range]:
    """A user's ranges by keyword, after checking that `config` can take all their values."""
    if not isinstance(given, Mapping | None):
        raise ValueError(f"ranges must be a dict such as {{'num_users': (3, 100)}}, got {given!r}")
    names = [each.name for each in config.problem.keywords if each.kind is not object]
    names.remove("episode_length")
    ranges = {}
    for spelt, values in (given or {}).items():
        name = str(spelt).strip().lower().replace("-", "_")
        if name not in names:
            raise unknown("keyword for a range", spelt, names)
        ranges[name] = read_range(name, values, partial(_read, name), name != "scenario")
    ends = {name: each.ends for name, each in ranges.items()}
    if "scenario" in ends:
        ends["scenario"] = tuple(scenarios_in(ranges).values())
    for corner in itertools.islice(itertools.product(*ends.values()), _MOST_CORNERS * bool(ends)):
        replace(config, **dict(zip(ends, corner, strict=True)))
    return dict(sorted(ranges.items()))


def _read(name: str, value: Any) -> Value:
    if name == "scenario":
        return storable(name, value)
    if name == "num_users":
        value = int(value) if isinstance(value, str) and value.isdecimal() else value
        return whole_number(name, value, 1, 10**9)
    if isinstance(value, str):
        try:
            value = parse_quantity(
                value, (DIMENSIONS | {"load": "rate", "buffer_bits": "size"})[name]
            )
        except ValueError as error:
            raise ValueError(f"The range of {name}: {error}") from None
    return quantity(name, value)


def scenarios_in(ranges: Mapping[str, Range]) -> dict[Value, Any]:
    """The scenarios that `ranges` choose among, each read once, by name or path."""
    names = ranges["scenario"].ends if "scenario" in ranges else ()
    return {name: load_scenario(str(name)) for name in names}


def scenario_digest(scenarios: Mapping[Any, Any]) -> str | None:
    """A checksum of the files behind loaded `scenarios`, by name or path; None if they have none.

    So a run is not resumed, or a sweep's cell skipped, after those files have changed.
    """
    files = {path: each for path, each in scenarios.items() if path and path not in BUILT_IN}
    digest = hashlib.sha256()
    for path, scenario in files.items():
        digest.update(Path(path).read_bytes())
        for part in scenario_data(scenario):
            digest.update(part)
    return digest.hexdigest() if files else None
