"""The settings that determine a run's result, in the form in which they are stored."""

import contextlib
import hashlib
import json
import os
import reprlib
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Annotated, Any, Final, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from ...envs.registry import bare_id, stored_config
from ...evaluation.policies import PRETRAINED
from ...files.units import rounded
from ...model.sharing import (
    INTERFERENCE,
    MODEL_NAMES,
    SERVER_KEYWORDS,
    ServerModel,
    is_speeds_text,
    speeds_as_text,
)
from ...problems import PROBLEMS, EnvConfig, Problem
from ...problems.features import features_text
from ...scenarios import BUILT_IN, scenario_data, scenario_to_json
from ...scenarios.stored import scenario_contents
from ..ranges import Range, Ranges, Value, scenarios_in, storable
from ..recipes import AGENTS, FLOORS, SET_AGENTS, TERMS, Inputs
from ..tuning import Tuning, shown_name
from .probes import Probes, changes

RUN_FORMAT: Final = 3
MAX_TRAINING_USERS = 2_000
_MOST_EDITS_NAMED = 5


class Origin(BaseModel):
    """The weights that a run started from: a pretrained name or a run's folder, and a checksum."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str
    sha256: str

    def stands_for(self, asked: "Origin") -> bool:
        """Whether `asked` has the same weights, or both are "pretrained", of whichever version."""
        return self.sha256 == asked.sha256 or self.name == asked.name == PRETRAINED

    def __str__(self) -> str:
        return f"{PurePath(self.name).name} ({self.sha256[:8]})"


class Settings(BaseModel):
    """The settings that `train` needs and `settings.json` stores. Made by `new_settings`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    format_version: Literal[3] = 3
    agent: Literal[AGENTS]  # type: ignore[valid-type]
    env: str
    env_keywords: dict[str, Value]  # as the user gave them
    objective: str  # the problem's name
    num_users: Annotated[int, Field(gt=0, le=MAX_TRAINING_USERS)]
    seed: int
    steps: int
    tuning: Tuning
    scenario_sha256: str | None = None  # of scenario files and their traces
    # The scenario files' contents, and the fingerprint of a user's own env. Formats 1 and 2 have
    # neither.
    scenarios: list[dict[str, Any]] | None = None
    probes: Probes | None = None
    versions: dict[str, str] = {}
    ranges: dict[str, Range] = {}
    init_from: Origin | None = None
    # Facts about the env, so that a run opens where its id is not registered.
    # `features` maps each feature's name to its reference value.
    features: Annotated[dict[str, float | None], Field(min_length=1, max_length=1000)]
    observation_shape: Annotated[tuple[int, ...], Field(min_length=2)]  # users first, features last
    choices: Annotated[int, Field(ge=2)] | None = 2  # of one user, or None for a ratio
    picks_server: bool = False
    masked: bool = False
    inputs: Inputs = Inputs()
    server: dict[str, Value] = {}  # `sharing` and `max_vms`, where they differ from the defaults
    resolved_keywords: dict[str, Value] = {}  # with the env's defaults; format 1 has none
    # The tuning names, and "steps", that the user left at their defaults.
    left_out: tuple[str, ...] = Field(default=(), exclude=True)

    @model_validator(mode="before")
    @classmethod
    def _from_older_format(cls, content: Any) -> Any:
        if not isinstance(content, dict) or content.get("format_version", 1) not in (1, 2):
            return content
        if content.get("format_version", 1) == 1:
            content = _from_format_1(content)
        with contextlib.suppress(KeyError, TypeError):  # validation names what is damaged
            content = _from_format_2(content)
        return content | {"format_version": RUN_FORMAT}

    @property
    def is_yes_or_no(self) -> bool:
        """Whether its actions are schedules."""
        return self.choices == 2 and len(self.observation_shape) == 2

    @field_validator("server")
    @classmethod
    def _check_server(cls, server: dict[str, Value]) -> dict[str, Value]:
        sharing = str(server.get("sharing", INTERFERENCE))
        needs_no_file = sharing in MODEL_NAMES or is_speeds_text(sharing)
        if not needs_no_file or not server.keys() <= {*SERVER_KEYWORDS}:
            raise ValueError("this is not a valid server model")
        return ServerModel.of(**server).stored_keywords

    @property
    def server_model(self) -> ServerModel:
        """The server model of the run's env, from which its network computes the slowdown."""
        return ServerModel.of(**self.server)

    def misfit(self, config: EnvConfig, shape: tuple[int, ...] = ()) -> str:
        """Why the run's network cannot play this env, as "was trained for ...". Empty if it can.

        `shape`, if given, is used instead of the shape of the env's observation.
        """
        if self.objective != config.objective:
            return (
                f"was trained for the {self.objective} objective, with {len(self.features)} "
                f"features, but this env's is {config.objective}, with "
                f"{len(config.problem.features)}"
            )
        return self.spaces_misfit(config, shape)

    def spaces_misfit(self, config: EnvConfig, shape: tuple[int, ...] = ()) -> str:
        """Why the network does not fit this env's observations or actions. Empty if it fits."""
        theirs = features_of(config.problem).items()
        if list(self.features.items()) != list(theirs):
            return (
                f"was trained on the features {features_text(self.features.items())}, in that "
                f"order, but this env's are {features_text(theirs)}"
            )
        return self.size_misfit(shape or config.problem.observation_shape(config), config.choices)

    def size_misfit(self, shape: tuple[int, ...], choices: int | None) -> str:
        """Why the network does not fit this shape and number of choices. Empty if it fits."""
        own, is_set = self.observation_shape, self.agent in SET_AGENTS
        if is_set and self.picks_server and len(shape) == len(own) and choices == 1 + shape[1]:
            return ""
        if (shape[1:], choices) != (own[1:], self.choices):
            return (
                f"is for users with {choices_text(self.choices)} and features of shape {own[1:]}, "
                f"and cannot run with {choices_text(choices)} and {shape[1:]}"
            )
        if is_set or shape[0] == self.num_users:
            return ""
        return (
            f"is an MLP for {self.num_users} users and cannot run with {shape[0]}. Runs of "
            f"{' and '.join(SET_AGENTS)} work at any number of users."
        )

    def env_config(self) -> EnvConfig:
        """The env that the run is validated and scored on. No module is imported for it."""
        return stored_config(self.env, **self.env_keywords)

    def request(self) -> dict[str, Any]:
        """The env, its keywords as given, the agent, the seed and the steps."""
        names = {"agent", "env", "num_users", "seed", "steps", "scenario_sha256"}
        return self.env_keywords | self.model_dump(include=names, exclude_none=True)

    def identity(self) -> dict[str, Value]:
        """Everything that determines the run except its seed, as a flat dict of numbers and text.

        Runs with equal identities may be pooled. Keywords left out have their default value, and a
        range of `load` is under "load_range". It needs no registered id.
        """
        identity: dict[str, Any] = {"agent": self.agent, "env": bare_id(self.env)}
        identity["sharing"] = INTERFERENCE  # runs of earlier releases do not name it
        identity |= self.env_keywords | self.keywords_with_defaults()
        if "scenario" in identity:  # a file may move; its checksum tells it apart
            identity["scenario"] = PurePath(identity["scenario"]).name
        identity |= {"scenario_sha256": self.scenario_sha256, "steps": self.steps}
        identity |= self.tuning.model_dump() | {"hidden": ",".join(map(str, self.tuning.hidden))}
        identity |= {f"{name}_range": str(each) for name, each in self.ranges.items()}
        identity["init_from"] = self.init_from.sha256[:16] if self.init_from else None
        return {name: _rounded(value) for name, value in identity.items() if value is not None}

    def keywords_with_defaults(self) -> dict[str, Value]:
        """The value of each of the env's keywords that is a single number or name."""
        if not self.resolved_keywords:
            with contextlib.suppress(OSError, ValueError):  # its scenario file may be gone
                return resolved(self.env_config())
        return self.resolved_keywords | {"num_users": self.num_users}

    def differences(self, other: "Settings") -> list[str]:
        """Why this stored run is not the one that `other` asks for, as "seed is 0, not 1".

        Steps, tuning, ranges and `init_from` count only where the user gave them for `other`.
        """
        mine, theirs = (each.identity() | {"seed": each.seed} for each in (self, other))
        mine["features"], theirs["features"] = (
            features_text(each.features.items()) for each in (self, other)
        )
        ignored = {*other.left_out, *(() if other.init_from else ["init_from"])}
        if not other.ranges:
            ignored |= {f"{name}_range" for name in self.ranges}
        if self.init_from and other.init_from and self.init_from.stands_for(other.init_from):
            ignored.add("init_from")
        edits = self._scenario_edits(other)
        ignored |= {"scenario_sha256"} if self.has_scenarios_of(other) else set()
        mine["init_from"], theirs["init_from"] = (
            str(each.init_from or "not set") for each in (self, other)
        )
        found = [
            f"{shown_name(name)} is {mine.get(name, 'not set')}, not {theirs.get(name, 'left out')}"
            for name in mine | theirs
            if name not in ignored and mine.get(name) != theirs.get(name)
        ]
        # A changed setting changes the probes too, so report them only if nothing else differs.
        return edits + found or changes(self.probes, other.probes)

    def has_scenarios_of(self, other: "Settings") -> bool:
        """Whether both runs are known to have equal scenarios, ignoring comments and layout."""
        return self.scenarios is not None and _rounded(self.scenarios) == _rounded(other.scenarios)

    def _scenario_edits(self, other: "Settings") -> list[str]:
        pairs = zip(_rounded(self.scenarios or []), _rounded(other.scenarios or []), strict=False)
        edits = (edit for pair in pairs for edit in _edits("scenario", *pair))
        return list(dict.fromkeys(edits))[:_MOST_EDITS_NAMED]


def choices_text(choices: int | None) -> str:
    """A description of one user's actions, for a message."""
    return f"{choices} choices" if choices else "a share to pick"


def _rounded(content: Any) -> Any:
    """`content` without rounding errors. Earlier releases stored 18ms as 0.018000000000000002."""
    if isinstance(content, dict):
        return {key: _rounded(value) for key, value in content.items()}
    if isinstance(content, list):
        return [_rounded(value) for value in content]
    return rounded(content) if isinstance(content, float) else content


def _edits(name: str, old: Any, new: Any) -> Iterator[str]:
    """Where two scenarios' contents differ, as "radio's bandwidth is 2e+07, not 1e+07"."""
    if old == new:
        return
    if not (isinstance(old, dict) and isinstance(new, dict)) or old.get("kind") != new.get("kind"):
        yield f"{name} is {reprlib.repr(old)}, not {reprlib.repr(new)}"
    elif "sha256" in old:
        yield f"{name} are other numbers"
    else:
        for key in old | new:
            owner = "" if key == "radio" else f"{name}'s "
            yield from _edits(owner + key, old.get(key), new.get(key))


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """Convert format 1, which has only the fields up to `versions`, and only built-in problems."""
    if not (problem := PROBLEMS.get(str(content.get("objective")))):
        return content
    return {"features": features_of(problem), "masked": problem.has_masks} | content


def _from_format_2(content: dict[str, Any]) -> dict[str, Any]:
    """Convert format 2, whose `inputs` and `picks_server` follow from feature names and shapes."""
    names = set(content["features"])
    shape = content.get("observation_shape") or (content["num_users"], len(names))

    def first_of(*options: str) -> str | None:
        return next((name for name in options if name in names), None)

    view = None
    if len(shape) > 2:
        view = "placements"
    elif "buffer_fill" in names:
        view = "backlogs"
    inputs = {
        "value": first_of("weight", "energy_difference") if names >= TERMS else None,
        "supply": first_of("backlog", "task_bits"),
        "floors": names >= FLOORS,
        "view": view,
    }
    return content | {"observation_shape": shape, "picks_server": len(shape) > 2, "inputs": inputs}


def features_of(problem: Problem) -> dict[str, float | None]:
    """The reference value of each of the problem's features, by name and in their order."""
    return {feature.name: feature.reference for feature in problem.features}


def resolved(config: EnvConfig) -> dict[str, Value]:
    """The value of each keyword of `config` that is one number or name, given or not."""
    values = {name: speeds_as_text(value) for name, value in config.values.items()}
    if isinstance(values["scenario"], str | os.PathLike):
        values["scenario"] = storable("scenario", values["scenario"])
    if isinstance(values.get("utility"), str):  # drop the address that tells lambdas apart
        values["utility"] = values["utility"].partition("@")[0]
    return {name: value for name, value in values.items() if isinstance(value, Value)}


def scenario_record(config: EnvConfig, ranges: Ranges) -> dict[str, Any]:
    """The checksum (`scenario_sha256`) and contents (`scenarios`) of a run's own scenarios.

    Built-in scenarios are left out. The record keeps a run from being resumed, or skipped by a
    sweep, after its scenarios have changed.
    """
    digest, contents = hashlib.sha256(), []
    for source, scenario in [(config["scenario"], config.loaded), *scenarios_in(ranges).items()]:
        if not isinstance(source, str | os.PathLike):  # an object that came with a user's id
            try:
                digest.update(json.dumps(scenario_to_json(scenario), sort_keys=True).encode())
            except ValueError:  # a class of the user's own, which the probes cover
                continue
        elif storable("scenario", source) in BUILT_IN:
            continue
        else:
            digest.update(Path(source).read_bytes())
            for part in scenario_data(scenario):
                digest.update(part)
        contents.append(scenario_contents(scenario))
    return {"scenario_sha256": digest.hexdigest(), "scenarios": contents} if contents else {}
