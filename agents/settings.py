"""All that decides a run's result, as it is stored."""

import contextlib
from pathlib import PurePath
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ..envs.registry import stored_config
from ..problems import PROBLEMS, EnvConfig
from .env_keywords import features_of, resolved
from .ranges import Range, Value
from .tuning import Tuning

RUN_FORMAT = 2
Agent = Literal["set-ppo", "ppo", "reinforce", "droo"]
AGENTS: tuple[str, ...] = get_args(Agent)
SET_AGENTS = ("set-ppo", "reinforce")  # whose networks run at any number of users
MAX_TRAINING_USERS = 2_000


class Origin(BaseModel):
    """The weights that a run started from: "pretrained" or a run's folder, and their checksum."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str
    sha256: str

    def __str__(self) -> str:
        return f"{PurePath(self.name).name} ({self.sha256[:8]})"


class Settings(BaseModel):
    """What `train` needs, and what a run's `settings.json` holds. Make it with `new_settings`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    format_version: Literal[2] = 2
    agent: Agent
    env: str
    env_keywords: dict[str, Value]  # as the user gave them
    objective: str  # the problem's name
    num_users: Annotated[int, Field(gt=0, le=MAX_TRAINING_USERS)]
    seed: int
    steps: int
    tuning: Tuning
    scenario_sha256: str | None = None  # of scenario files and their traces
    versions: dict[str, str] = {}
    ranges: dict[str, Range] = {}
    init_from: Origin | None = None
    # Facts about the env, so that a run opens where its id is not registered.
    features: Annotated[dict[str, float | None], Field(min_length=1, max_length=1000)]  # references
    observation_shape: tuple[int, ...] = ()  # users first; format 1 has none
    choices: Annotated[int, Field(ge=2)] = 2  # of one user
    masked: bool = False
    resolved_keywords: dict[str, Value] = {}  # with the env's defaults; format 1 has none
    # Of steps and the tuning's names, those that the user left to the defaults.
    left_out: tuple[str, ...] = Field(default=(), exclude=True)

    @model_validator(mode="before")
    @classmethod
    def _from_format_1(cls, content: Any) -> Any:
        """Format 1 had the fields up to `versions`, and only built-in problems."""
        if not isinstance(content, dict) or content.get("format_version", 1) != 1:
            return content
        facts = {}
        if problem := PROBLEMS.get(str(content.get("objective"))):
            facts = {"features": features_of(problem), "masked": problem.has_masks}
        return facts | content | {"format_version": RUN_FORMAT}

    def env_config(self) -> EnvConfig:
        """The env that the run is validated and scored on. No module is imported for it."""
        return stored_config(self.env, **self.env_keywords)

    def request(self) -> dict[str, Any]:
        """The env, its keywords as given, the agent, the seed and the steps."""
        names = {"agent", "env", "num_users", "seed", "steps", "scenario_sha256"}
        return self.env_keywords | self.model_dump(include=names, exclude_none=True)

    def identity(self) -> dict[str, Value]:
        """All that decides the run but its seed, as a flat dict of numbers and text.

        Runs with equal identities may be pooled. Keywords left out have their default value, and a
        range of `load` is under "load_range". It needs no registered id.
        """
        identity: dict[str, Any] = {"agent": self.agent, "env": self.env.rpartition(":")[2]}
        identity |= self.env_keywords | self.keywords_with_defaults()
        if "scenario" in identity:  # a file may move; its checksum tells it apart
            identity["scenario"] = PurePath(identity["scenario"]).name
        identity |= {"scenario_sha256": self.scenario_sha256, "steps": self.steps}
        identity |= self.tuning.model_dump() | {"hidden": ",".join(map(str, self.tuning.hidden))}
        identity |= {f"{name}_range": str(each) for name, each in self.ranges.items()}
        identity["init_from"] = self.init_from and self.init_from.sha256[:16]
        return {name: value for name, value in identity.items() if value is not None}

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
        unasked = {*other.left_out, *(() if other.init_from else ["init_from"])}
        if not other.ranges:
            unasked |= {f"{name}_range" for name in self.ranges}
        if self.init_from and other.init_from and self.init_from.sha256 == other.init_from.sha256:
            unasked.add("init_from")
        mine["init_from"], theirs["init_from"] = (
            str(each.init_from or "not set") for each in (self, other)
        )
        return [
            f"{name} is {mine.get(name, 'not set')}, not {theirs.get(name, 'left out')}"
            for name in mine | theirs
            if name not in unasked and mine.get(name) != theirs.get(name)
        ]


def __getattr__(name: str) -> Any:
    """`request.py` reads stored runs, and so cannot be imported from here at once."""
    if name not in ("new_settings", "settings_for", "agent_name"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import request

    return getattr(request, name)
