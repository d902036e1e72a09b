"""Scenarios, which define the distribution that an env draws its frames from.

Attributes:
    PAPER: section V of the paper, with its task sizes read as kilobits and its cycles as per byte.
    PAPER_LITERAL: section V of the paper with its units as printed. No frame can meet its deadline.
    CELL: users that differ, on fading links around one access point.
    NETWORK: several servers, and users who move among them.
    HARVEST: DROO's weights and CPUs, for the wireless-powered problem.
    TASKS: the users and tasks of Tang and Wong, for the task problem.
    BUILT_IN: these six scenarios, by the names that `scenario=` takes.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..files.gains import GAIN_SUFFIXES
from ..files.plausible import UnitWarning
from ..files.speeds import read_speeds
from ..model.checks import unknown
from ..model.sharing import Speeds
from .built_in import BUILT_IN
from .distributions import Choice, Exponential, LogUniform, Normal, Uniform
from .fields import KNOWN_FIELDS, Field
from .harvest import CHANNEL_GAIN, HARVEST, read_gains
from .network import NETWORK, NetworkScenario, Sites, Tracks
from .place_files import read_sites, read_tracks
from .radio import Radio
from .scenario import CELL, PAPER, PAPER_LITERAL, Sampler, Scenario
from .stored import scenario_data, scenario_from_json, scenario_to_json
from .tasks import TASKS
from .toml_file import read_scenario
from .trace import read_trace

__all__ = [
    "BUILT_IN",
    "CELL",
    "HARVEST",
    "NETWORK",
    "PAPER",
    "PAPER_LITERAL",
    "TASKS",
    "Choice",
    "Exponential",
    "LogUniform",
    "NetworkScenario",
    "Normal",
    "Radio",
    "Sampler",
    "Scenario",
    "Sites",
    "Speeds",
    "Tracks",
    "Uniform",
    "UnitWarning",
    "load_scenario",
    "read_gains",
    "read_sites",
    "read_speeds",
    "read_trace",
    "read_tracks",
    "scenario_data",
    "scenario_to_json",
]

ScenarioLike = str | os.PathLike[str] | Mapping[str, Any] | Scenario | NetworkScenario | Sampler


def load_scenario(
    scenario: ScenarioLike, own_fields: Iterable[Field] | None = None
) -> Scenario | NetworkScenario | Sampler:
    """The scenario that an env's keyword `scenario` stands for.

    Args:
        scenario: a name in `BUILT_IN`, the path of a TOML file, the path of gains for `read_gains`
            (.mat, .csv, .tsv or .xlsx), or a dict from `scenario_to_json`. A `Scenario`, a
            `NetworkScenario` or a `Sampler` is returned as it is.
        own_fields: each `Field` that a file may set. By default, those of all registered problems.

    Raises:
        ValueError: for an unknown name, or naming what is wrong in the file or the dict.
    """
    if isinstance(scenario, Scenario | NetworkScenario | Sampler):
        return scenario
    if isinstance(scenario, Mapping):
        return scenario_from_json(scenario)
    if not isinstance(scenario, str | os.PathLike):
        raise ValueError(
            "scenario must be a name, a TOML path, a Scenario or an object with "
            f"sample(rng, num_users), got {type(scenario).__name__}"
        )
    if isinstance(scenario, str) and scenario.lower() in BUILT_IN:
        return BUILT_IN[scenario.lower()]
    path = Path(scenario)
    fields = KNOWN_FIELDS if own_fields is None else {field.name: field for field in own_fields}
    if path.suffix.lower() in GAIN_SUFFIXES:
        if CHANNEL_GAIN.name not in fields:
            raise ValueError(
                f"{path} is not a scenario file, which is in TOML. Only an env with a "
                "channel_gain, such as MecHarvest-v0, replays gains from such a file. For link "
                "rates, name the file under [trace] in a scenario file."
            )
        return read_gains(path)
    if path.suffix.lower() != ".toml" and not path.is_file():
        raise unknown("scenario", str(scenario), [*BUILT_IN, "a path to a .toml file"])
    return read_scenario(path, fields)
