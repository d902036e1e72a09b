"""An env's keywords and their ranges, in the form that a run stores."""

import contextlib
import hashlib
import itertools
import json
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ..envs.grid import grid
from ..files.writing import plain_scalar
from ..model.checks import unknown
from ..problems import EnvConfig, Keyword, Problem
from ..scenarios import BUILT_IN, load_scenario, scenario_data, scenario_to_json
from .ranges import Range, Value, read_range

_MOST_CORNERS = 1000


def features_of(problem: Problem) -> dict[str, float | None]:
    """The reference of each of the problem's features, by name and in their order."""
    return {feature.name: feature.reference for feature in problem.features}


def storable(name: str, value: Any) -> Value:
    """A keyword's value as plain JSON. A scenario becomes its name or its absolute path."""
    if name == "scenario" and isinstance(value, str | os.PathLike):
        is_name = isinstance(value, str) and value.lower() in BUILT_IN
        return str(value).lower() if is_name else os.path.abspath(value)
    if name != "scenario" and (scalar := plain_scalar(value)) is not None:
        return scalar
    how = "as a name or a TOML path, or " * (name == "scenario")
    raise ValueError(
        f"A run stores its {name}, so give it {how}to mec_gym.register and train on that id"
    )


def resolved(config: EnvConfig) -> dict[str, Value]:
    """The value of each keyword of `config` that is one number or name, given or not."""
    values = dict(config.values)
    if isinstance(values["scenario"], str | os.PathLike):
        values["scenario"] = storable("scenario", values["scenario"])
    if isinstance(values.get("utility"), str):  # less the address that tells lambdas apart
        values["utility"] = values["utility"].partition("@")[0]
    return {name: value for name, value in values.items() if isinstance(value, Value)}


def read_ranges(given: Mapping[str, Any] | None, config: EnvConfig) -> dict[str, Range]:
    """A user's ranges by keyword, after checking that `config` can take all their values."""
    if not isinstance(given, Mapping | None):
        raise ValueError(f"ranges must be a dict such as {{'num_users': (3, 100)}}, got {given!r}")
    keywords = {
        keyword.name: keyword
        for keyword in config.problem.keywords
        if keyword.kind is not object and keyword.name != "episode_length"
    }
    ranges = {}
    for spelt, values in (given or {}).items():
        name = str(spelt).strip().lower().replace("-", "_")
        if name not in keywords:
            raise unknown("keyword for a range", spelt, keywords)
        if name in ranges:
            raise ValueError(f"The ranges give {name} twice")
        keyword = keywords[name]
        ranges[name] = read_range(name, values, partial(_read, keyword), keyword.kind is not str)
    ends = {name: each.ends for name, each in ranges.items()}
    if "scenario" in ends:
        ends["scenario"] = tuple(scenarios_in(ranges).values())
    for corner in itertools.islice(grid(ends), _MOST_CORNERS):
        config.replace(**corner)
    return dict(sorted(ranges.items()))


def _read(keyword: Keyword, value: Any) -> Value:
    try:
        value = keyword.parsed(value) if isinstance(value, str) else value
        return storable(keyword.name, keyword.checked(value))
    except ValueError as error:
        raise ValueError(f"In the range of {keyword.name}: {error}") from None


def scenarios_in(ranges: Mapping[str, Range]) -> dict[Value, Any]:
    """The scenarios that `ranges` choose among, each read once, by name or path."""
    names = ranges["scenario"].ends if "scenario" in ranges else ()
    return {name: load_scenario(str(name)) for name in names}


def scenario_digest(config: EnvConfig, ranges: Mapping[str, Range]) -> str | None:
    """A checksum of a run's scenarios and their traces, or None if they are all built in.

    So a run is not resumed, or a sweep's cell skipped, after those have changed.
    """
    digest = hashlib.sha256()
    empty = digest.hexdigest()
    for source, scenario in [(config["scenario"], config.scenario), *scenarios_in(ranges).items()]:
        if not isinstance(source, str | os.PathLike):  # an object that came with a user's id
            with contextlib.suppress(ValueError):  # a class of the user's own has no such form
                digest.update(json.dumps(scenario_to_json(scenario), sort_keys=True).encode())
        elif storable("scenario", source) not in BUILT_IN:
            digest.update(Path(source).read_bytes())
            for part in scenario_data(scenario):
                digest.update(part)
    return digest.hexdigest() if digest.hexdigest() != empty else None
