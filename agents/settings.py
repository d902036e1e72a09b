"""All that decides a run's result, and each agent's defaults."""

import hashlib
import os
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field

from ..envs.config import EnvConfig
from ..envs.registry import config_of
from ..evaluation.evaluator import MAX_SEED
from ..model.checks import unknown, whole_number
from ..scenarios.scenario import BUILT_IN
from ..scenarios.trace import TraceLink

RUN_FORMAT = 1
Agent = Literal["set-ppo", "ppo", "reinforce", "droo"]
AGENTS: tuple[str, ...] = get_args(Agent)
MAX_TRAINING_USERS = 2_000

Count = Annotated[int, Field(gt=0, le=100_000)]


class Tuning(BaseModel):
    """An agent uses those that concern it."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    hidden: Annotated[
        tuple[Annotated[int, Field(gt=0, le=4096)], ...], Field(min_length=1, max_length=16)
    ]
    learning_rate: float  # the peak; all but DROO warm up to it and then decay to 0
    streams: Count  # sequences of frames that run side by side
    samples: Count = 1  # schedules tried on each frame, whose mean reward is the baseline
    logit_penalty: float = 0.0  # on squared logits; decays to 0
    rollout_steps: Count = 1
    minibatches: Count = 1
    epochs: Count = 1
    discount: float = 0.0
    gae_lambda: float = 0.0
    entropy_bonus: float = 0.0


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    format_version: Literal[1] = 1
    agent: Agent
    env: str
    env_keywords: dict[str, int | float | str]
    objective: Literal["rate", "energy", "queue"]
    num_users: Annotated[int, Field(gt=0, le=MAX_TRAINING_USERS)]
    seed: int
    steps: int
    tuning: Tuning
    scenario_sha256: str | None = None  # of a scenario file and its traces
    versions: dict[str, str] = {}

    def env_config(self) -> EnvConfig:
        return config_of(self.env, **self.env_keywords)

    def request(self) -> dict[str, Any]:
        """What a user asked for. Tuning and versions are the run's own."""
        names = {"agent", "env", "num_users", "seed", "steps", "scenario_sha256"}
        return self.env_keywords | self.model_dump(include=names, exclude_none=True)

    def differences(self, other: "Settings") -> list[str]:
        mine, theirs = self.request(), other.request()
        return [
            f"{name} is {mine.get(name, 'the default')}, not {theirs.get(name, 'the default')}"
            for name in mine | theirs
            if mine.get(name) != theirs.get(name)
        ]


def new_settings(
    env: str = "MecRateCell-v0",
    agent: str = "set-ppo",
    seed: int = 0,
    steps: int | None = None,
    **env_keywords: Any,
) -> Settings:
    """Checked settings with the agent's defaults. A scenario is a name or a TOML path."""
    agent = agent_name(agent)
    keywords = {name: value for name, value in env_keywords.items() if value is not None}
    return settings_for(config_of(env, **keywords), env, keywords, agent, seed, steps)


def agent_name(agent: str) -> str:
    if agent.lower() not in AGENTS:
        raise unknown("agent", agent, AGENTS)
    return agent.lower()


def settings_for(
    config: EnvConfig, env: str, keywords: dict[str, Any], agent: str, seed: int, steps: int | None
) -> Settings:
    """`config` is that of `env` and `keywords`. Passing it spares reading its traces again."""
    if config.objective == "queue" and agent in ("reinforce", "droo"):
        raise ValueError(
            f"{agent} learns from single frames, so it cannot learn the queue env. Use set-ppo."
        )
    if config.num_users > MAX_TRAINING_USERS:
        raise ValueError(
            f"Training handles at most {MAX_TRAINING_USERS:,} users, got {config.num_users:,}"
        )
    if "scenario" in keywords:
        keywords = keywords | {"scenario": _storable(keywords["scenario"])}
    default_steps, tuning = _defaults(agent, config)
    return Settings.model_validate(
        {
            "agent": agent,
            "env": env.removeprefix("mec_gym:"),
            "env_keywords": {name: _plain(value) for name, value in keywords.items()},
            "objective": config.objective,
            "num_users": config.num_users,
            "seed": whole_number("seed", seed, 0, MAX_SEED),
            "steps": default_steps if steps is None else whole_number("steps", steps, 1, 10**12),
            "tuning": tuning,
            "scenario_sha256": _digest(keywords.get("scenario"), config),
        }
    )


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value


def _storable(scenario: Any) -> str:
    if not isinstance(scenario, str | os.PathLike):
        raise ValueError("A run stores its scenario, so give it as a name or a TOML path")
    is_name = isinstance(scenario, str) and scenario.lower() in BUILT_IN
    return str(scenario).lower() if is_name else os.path.abspath(scenario)


def _digest(scenario: str | None, config: EnvConfig) -> str | None:
    """So that a run is not resumed, or a cell skipped, after its scenario's files have changed."""
    if scenario is None or scenario in BUILT_IN:
        return None
    digest = hashlib.sha256(Path(scenario).read_bytes())
    for source in vars(config.scenario).values():
        if isinstance(source, TraceLink):
            digest.update(source.rates.data)
    return digest.hexdigest()


def _defaults(agent: str, config: EnvConfig) -> tuple[int, Tuning]:
    if agent == "droo":
        return 300_000, Tuning(hidden=(120, 80), learning_rate=0.01, streams=10)
    steps, tuning = _DEFAULTS[agent, config.objective == "queue"]
    # The cost of a frame grows with K. Fewer frames per update keep a run's time about the same.
    shrink = max(config.num_users / 10, 1)
    streams = max(round(tuning.streams / shrink), 4)
    return round(steps / shrink), tuning.model_copy(update={"streams": streams})


_SET_LAYERS = (64, 64, 64)
# Steps and tuning, by agent and by whether the env has queues.
_DEFAULTS = {
    ("reinforce", False): (
        1_600_000,
        Tuning(hidden=_SET_LAYERS, learning_rate=3e-3, streams=256, samples=32, logit_penalty=1e-3),
    ),
    ("set-ppo", False): (
        6_000_000,
        Tuning(
            hidden=_SET_LAYERS,
            learning_rate=3e-3,
            streams=256,
            samples=8,
            rollout_steps=8,
            minibatches=8,
            logit_penalty=1e-3,
        ),
    ),
    ("ppo", False): (
        6_000_000,
        Tuning(
            hidden=(128, 128),
            learning_rate=2e-3,
            streams=256,
            samples=4,
            rollout_steps=16,
            minibatches=8,
            entropy_bonus=0.01,
        ),
    ),
    ("set-ppo", True): (
        5_120_000,
        Tuning(
            hidden=_SET_LAYERS,
            learning_rate=3e-3,
            streams=128,
            samples=4,
            rollout_steps=50,
            minibatches=100,
            discount=0.97,
            gae_lambda=0.6,
            logit_penalty=1e-3,
        ),
    ),
    ("ppo", True): (
        10_000_000,
        Tuning(
            hidden=(128, 128),
            learning_rate=1e-3,
            streams=128,
            samples=4,
            rollout_steps=50,
            minibatches=25,
            epochs=2,
            discount=0.95,
            gae_lambda=0.7,
        ),
    ),
}
