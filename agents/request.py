"""From what a user asks for to checked settings, with the defaults filled in."""

import os
from collections.abc import Mapping
from typing import Any

from ..envs.registry import config_of
from ..evaluation.evaluator import MAX_SEED
from ..model.checks import unknown, whole_number
from ..problems import EnvConfig
from . import defaults, sequential_defaults
from .env_keywords import (
    features_of,
    read_ranges,
    resolved,
    scenario_digest,
    storable,
)
from .origin import find_origin
from .ranges import Range
from .settings import AGENTS, MAX_TRAINING_USERS, RUN_FORMAT, SET_AGENTS, Settings
from .tuning import ARCHITECTURE, Tuning, can_derive, check_together, read_tuning, tunable

MAX_UPDATE_SIZE = 20_000_000  # users times the actions tried in one update


def new_settings(
    env: str = "MecRateCell-v0",
    agent: str = "set-ppo",
    seed: int = 0,
    steps: int | None = None,
    *,
    tuning: Mapping[str, Any] | None = None,
    ranges: Mapping[str, Any] | None = None,
    init_from: str | os.PathLike[str] | None = None,
    **env_keywords: Any,
) -> Settings:
    """Checked settings for `train`. What is left out takes the agent's defaults.

    Args:
        env: an env id, or "module:Id" for one that a module of yours registers.
        agent: one of `AGENTS`.
        seed: the same seed gives the same weights.
        steps: the env steps to train for.
        tuning: such as {"learning_rate": 1e-4, "hidden": (128, 128)}. Values may be text. A name
            that the agent does not use is refused.
        ranges: env keywords that vary in training: a tuple (low, high), a list of choices, or text
            such as "25ms:120ms" or "cell,paper". The run is scored at `env_keywords`.
        init_from: a finished run's folder, or "pretrained", whose weights training starts from.
        env_keywords: the env's, in SI units. A scenario is a name or a TOML path.
    """
    agent = agent_name(agent)
    keywords = {name: value for name, value in env_keywords.items() if value is not None}
    config = config_of(env, **keywords)
    return settings_for(
        config, env, keywords, agent, seed, steps, tuning=tuning, ranges=ranges, init_from=init_from
    )


def agent_name(agent: str) -> str:
    """The name in `AGENTS` that `agent` spells in any letter case."""
    if str(agent).lower() not in AGENTS:
        raise unknown("agent", agent, AGENTS)
    return agent.lower()


def settings_for(
    config: EnvConfig,
    env: str,
    keywords: dict[str, Any],
    agent: str,
    seed: int,
    steps: int | None,
    *,
    tuning: Mapping[str, Any] | None = None,
    ranges: Mapping[str, Any] | None = None,
    init_from: str | os.PathLike[str] | None = None,
) -> Settings:
    """`new_settings` where `config` is that of `env` and `keywords`, so no trace is reread."""
    problem, independent = config.problem, config.problem.independent_frames
    stored = {name: storable(name, value) for name, value in keywords.items()}
    _check_problem(config, agent)
    spans = read_ranges(ranges, config)
    if spans and agent not in SET_AGENTS:
        raise ValueError(
            f"{agent} trains at one setting. For ranges, use {' or '.join(SET_AGENTS)}."
        )
    given = read_tuning(tuning, agent, tunable(agent, independent))
    origin, source = (None, None) if init_from is None else find_origin(init_from, config, agent)

    usual_for = (defaults if independent else sequential_defaults).defaults
    default_steps, usual = usual_for(agent, config, spans, source, given)
    chosen = usual.model_copy(update=given | _inherited(source, given))
    check_together(chosen, given)
    _check_size(config, spans, chosen)
    if chosen.scale_free and not can_derive(problem.feature_names):
        raise ValueError(f"scale_free needs features that the {problem.name} problem does not have")

    return Settings.model_validate(
        {
            "format_version": RUN_FORMAT,
            "agent": agent,
            "env": env.removeprefix("mec_gym:"),
            "env_keywords": stored,
            "objective": config.objective,
            "num_users": config.num_users,
            "seed": whole_number("seed", seed, 0, MAX_SEED),
            "steps": default_steps if steps is None else whole_number("steps", steps, 1, 10**12),
            "tuning": chosen,
            "scenario_sha256": scenario_digest(config, spans),
            "ranges": spans,
            "init_from": origin,
            "features": features_of(problem),
            "observation_shape": problem.observation_shape(config),
            "choices": problem.choices(config),
            "masked": problem.has_masks,
            "resolved_keywords": resolved(config),
            "left_out": [name for name in Tuning.model_fields if name not in given]
            + ["steps"] * (steps is None),
        }
    )


def _check_problem(config: EnvConfig, agent: str) -> None:
    problem = config.problem
    if not problem.independent_frames and agent not in sequential_defaults.TUNABLE:
        raise ValueError(
            f"{agent} learns from single frames, so it cannot learn the {problem.name} env. "
            "Use set-ppo."
        )
    if problem.independent_frames and (choices := problem.choices(config)) != 2:
        raise ValueError(
            f"{agent} learns whom to schedule, but a user of the {problem.name} env has {choices} "
            "choices"
        )


def _inherited(source: Settings | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """The tuning that the starting weights fix."""
    if source is None:
        return {}
    fixed = {name: getattr(source.tuning, name) for name in ARCHITECTURE}
    for name, value in fixed.items():
        if given.get(name, value) != value:
            raise ValueError(
                f"{name} cannot be {given[name]}: the weights of init_from have {name} = {value}"
            )
    return fixed


def _check_size(config: EnvConfig, ranges: Mapping[str, Range], tuning: Tuning) -> None:
    ends = ranges["num_users"].ends if "num_users" in ranges else ()
    most_users = max([config.num_users, *map(int, ends)])
    if most_users > MAX_TRAINING_USERS:
        raise ValueError(
            f"Training handles at most {MAX_TRAINING_USERS:,} users, got {most_users:,}"
        )
    size = tuning.streams * tuning.samples * tuning.rollout_steps * config.num_users
    if size > MAX_UPDATE_SIZE:
        raise ValueError(
            "streams times samples times rollout_steps times num_users must be at most "
            f"{MAX_UPDATE_SIZE:,}, got {size:,}"
        )
