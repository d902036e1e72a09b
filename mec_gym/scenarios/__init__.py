"""Scenarios say how frames are drawn."""

import os
from pathlib import Path

from ..model.checks import unknown
from .built_in import BUILT_IN
from .distributions import Choice, Exponential, LogUniform, Normal, Uniform
from .network import NETWORK, NetworkScenario, Sites, Tracks
from .radio import Radio
from .scenario import CELL, PAPER, PAPER_LITERAL, Sampler, Scenario
from .toml_file import read_scenario
from .trace import read_trace

__all__ = [
    "BUILT_IN",
    "CELL",
    "NETWORK",
    "PAPER",
    "PAPER_LITERAL",
    "Choice",
    "Exponential",
    "LogUniform",
    "NetworkScenario",
    "Normal",
    "Radio",
    "Sampler",
    "Scenario",
    "Sites",
    "Tracks",
    "Uniform",
    "load_scenario",
    "read_trace",
]

ScenarioLike = str | os.PathLike[str] | Scenario | NetworkScenario | Sampler


def load_scenario(scenario: ScenarioLike) -> Scenario | NetworkScenario | Sampler:
    """The scenario behind a built-in name or a TOML path. Objects are returned as they are."""
    if isinstance(scenario, Scenario | NetworkScenario | Sampler):
        return scenario
    if not isinstance(scenario, str | os.PathLike):
        raise ValueError(
            "scenario must be a name, a TOML path, a Scenario or an object with "
            f"sample(rng, num_users), got {type(scenario).__name__}"
        )
    if isinstance(scenario, str) and scenario.lower() in BUILT_IN:
        return BUILT_IN[scenario.lower()]
    path = Path(scenario)
    if path.suffix.lower() != ".toml" and not path.is_file():
        raise unknown("scenario", str(scenario), [*BUILT_IN, "a path to a .toml file"])
    return read_scenario(path)
