"""Scenarios say how frames are drawn."""

import os
from pathlib import Path

from ..model.checks import unknown
from .distributions import Choice, Exponential, LogUniform, Normal, Uniform
from .scenario import BUILT_IN, CELL, PAPER, PAPER_LITERAL, Sampler, Scenario
from .toml_file import read_scenario
from .trace import read_trace

__all__ = [
    "CELL",
    "PAPER",
    "PAPER_LITERAL",
    "Choice",
    "Exponential",
    "LogUniform",
    "Normal",
    "Sampler",
    "Scenario",
    "Uniform",
    "load_scenario",
    "read_trace",
]

ScenarioLike = str | os.PathLike[str] | Scenario | Sampler


def load_scenario(scenario: ScenarioLike) -> Scenario | Sampler:
    """The scenario behind a built-in name or a TOML path. Objects are returned as they are."""
    if isinstance(scenario, Scenario | Sampler):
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
