"""The settings of what a user names as the env to score on."""

import dataclasses
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ..envs.registry import config_of, known_ids
from ..envs.shared import SimulatedEnv
from ..envs.specs import storable
from ..problems import EnvConfig
from ..scenarios import BUILT_IN
from . import trial
from .interface import Interface, action_space_like
from .layers import is_a, take_apart
from .wrapped import WrapperError, read_wrappers

_ADVICE = (
    "Pass the env without it. To keep another view or other actions, convert them inside a policy "
    "function. To score by a reward of your own, register it as a utility."
)


class GivenEnv(NamedTuple):
    """An id and keywords that build the env, its config, and what its wrappers show and take."""

    env_id: str
    keywords: dict[str, Any]
    config: EnvConfig
    interface: Interface


def settings_of(env: Any, keywords: dict[str, Any]) -> tuple[str, dict[str, Any], EnvConfig]:
    """`read_env` for callers that show and take only the env's own observations and actions."""
    env_id, keywords, config, interface = read_env(env, keywords)
    if interface.changes or isinstance(interface.action_space, gym.spaces.Box):
        layers = take_apart(env)
        names = [type(each).__name__ for each in (*layers.members[0][1:], *layers.outer[1:])]
        raise WrapperError(
            f"The env's wrappers ({', '.join(names)}) change what a policy sees or answers, which "
            "only evaluate and compare honour. Pass the env without them."
        )
    return env_id, keywords, config


def read_env(env: Any, keywords: dict[str, Any]) -> GivenEnv:
    """Read an id, an env or a vector env of Gymnasium or SB3, changed by `keywords`."""
    if not (isinstance(env, gym.Env | gym.vector.VectorEnv) or is_a(env, "VecEnv")):
        if isinstance(central := getattr(env, "central", None), SimulatedEnv):  # a parallel_env
            return read_env(central, keywords)
        return GivenEnv(env, keywords, config_of(env, **keywords), Interface())
    try:
        wrapped = read_wrappers(env, trial.ALL)
    except WrapperError as error:
        raise WrapperError(f"{error}. {_ADVICE}") from error.__cause__
    if not wrapped.envs:
        raise ValueError("This vector env is closed, so its settings are gone. Pass the env's id.")
    if not all(wrapped.envs):
        name = type(take_apart(env).members[wrapped.envs.index(None)][0]).__name__
        raise ValueError(f"{name} is not a mec-gym env, or steps in a way of its own. Pass an id.")
    pairs = zip(wrapped.envs, wrapped.keywords, strict=True)
    configs = [ours.config.replace(**own | keywords) for ours, own in pairs if ours]
    for other in configs[1:]:
        if names := _differences(configs[0], other):
            raise ValueError(
                f"The envs of this vector env differ in {names[0]}. Pass one of them, or say "
                f"which to score on with {names[0]}=."
            )
    ours = wrapped.envs[0]
    assert ours is not None
    config = dataclasses.replace(configs[0], env_id=(env_id := _id_of(ours)))
    taken = wrapped.interface.action_space
    if taken is not None and action_space_like(taken, config) is None:
        raise ValueError(f"The env's action wrapper does not fit {config.num_users} users")
    return GivenEnv(env_id, _keywords(ours, config) | keywords, config, wrapped.interface)


def _differences(one: EnvConfig, other: EnvConfig) -> list[str]:
    ones, others = (
        {"objective": each.objective, **each.values, "scenario": each.scenario}
        for each in (one, other)
    )
    return [name for name in ones if not _alike(ones[name], others.get(name))]


def _alike(one: Any, other: Any) -> bool:
    return one is other or _plain(one) == _plain(other)


def _plain(value: Any) -> Any:
    """Something that == compares by content, also between copies from different processes."""
    value = storable({"": value})[""]
    if value is None or isinstance(value, str | int | float | dict):
        return value
    return getattr(value, "__qualname__", type(value).__qualname__)


def _id_of(env: SimulatedEnv) -> str:
    """The id that the env was made from, or else the first of its problem."""
    if env.spec is not None and env.spec.id in known_ids():
        return env.spec.id
    return env.config.env_id or next(iter(env.config.problem.base.env_ids), type(env).__name__)


def _keywords(env: SimulatedEnv, config: EnvConfig) -> dict[str, Any]:
    """The keywords in which the config differs from its id."""
    spec = gym.registry.get(str(config.env_id).rpartition(":")[2])
    usual = spec.kwargs if spec else {}
    given = {name: config[name] for name in usual.keys() & config.values.keys()} | {**config.given}
    if "scenario" in given and not isinstance(given["scenario"], str):
        named = [name for name, each in BUILT_IN.items() if each is given["scenario"]]
        stated = env.spec.kwargs.get("scenario") if env.spec else None
        if named or (isinstance(stated, str) and config.scenario is env.config.scenario):
            given["scenario"] = named[0] if named else stated
    changed = {name: value for name, value in given.items() if not _alike(value, usual.get(name))}
    return {name: x.item() if isinstance(x, np.generic) else x for name, x in changed.items()}
