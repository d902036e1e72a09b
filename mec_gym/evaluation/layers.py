"""The layers of a user's env, from its outermost wrapper down to the simulation."""

import sys
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.vector import SyncVectorEnv, VectorEnv
from gymnasium.wrappers import vector

from ..envs.shared import SimulatedEnv
from ..envs.single import MecEnv
from ..envs.vector import MecVectorEnv
from .optimum_info import OptimumInfo

# A class of these modules goes by its name. Importing it would need an extra, and often load torch.
_OPTIONAL = (
    *("stable_baselines3.common.vec_env", "stable_baselines3.common.monitor"),
    *("pettingzoo", "pettingzoo.utils.wrappers", "torch.utils.tensorboard"),
    *("supersuit.vector", "supersuit.vector.sb3_vector_wrapper"),
    *("mec_gym.envs.sb3", "mec_gym.envs.parallel"),
)
Kind = type | str
# The attributes in which those libraries hold what they wrap.
_LINKS = ("venv", "env", "envs", "aec_env", "par_env", "vec_envs", "central")

VECTORS = (VectorEnv, "VecEnv")
TEAMS = ("ParallelEnv", "AECEnv")
LISTS = (SyncVectorEnv, "DummyVecEnv", "ConcatVecEnv")  # they step a list of envs in turn
ADAPTERS = ("MarkovVectorEnv", "SB3VecEnvWrapper")  # SuperSuit's
RECORDERS = (
    *(wrappers.RecordVideo, wrappers.HumanRendering, wrappers.RenderCollection),
    *(vector.RecordVideo, vector.HumanRendering, "RecordVideoParallel", "VecVideoRecorder"),
    "RecordVideo",  # PettingZoo's
)
# Layers that change nothing for a policy. What a TimeLimit does becomes the episode's length.
_PLAIN = (
    *(MecEnv, MecVectorEnv, "SB3VecEnv", "MecParallelEnv", OptimumInfo),
    *(wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker, wrappers.Autoreset),
    *(wrappers.RecordEpisodeStatistics, vector.RecordEpisodeStatistics, vector.DictInfoToList),
    *("Monitor", "VecMonitor", "VecCheckNan", *LISTS, *ADAPTERS, *RECORDERS),
)


def classes(*kinds: Kind) -> tuple[type, ...]:
    """The classes, less those of a library that is not imported, and so can have no instances."""
    homes = [vars(sys.modules[home]) for home in _OPTIONAL if home in sys.modules]
    named = (home[kind] for kind in kinds for home in homes if kind in home)
    return (*(kind for kind in kinds if isinstance(kind, type)), *named)


def is_a(layer: Any, *kinds: Kind) -> bool:
    """`isinstance`, also for the classes of optional libraries."""
    return isinstance(layer, classes(*kinds))


def is_plain(layer: Any) -> bool:
    """Whether a policy would fare the same without it. A subclass or a patched one may not."""
    return type(layer) in classes(*_PLAIN) and not {"reset", "step", "action_masks"} & {
        *vars(layer)
    }


def held_by(layer: Any) -> list[Any]:
    """What a wrapper wraps, or the envs of a vector env. Empty at the bottom."""
    own = {} if isinstance(layer, SimulatedEnv) else vars(layer)
    held: Any = next((own[link] for link in _LINKS if link in own), [])
    return [each for each in (held if isinstance(held, list) else [held]) if hasattr(each, "step")]


def chains_of(env: Any) -> list[list[Any]]:
    """For each env at the bottom, the layers from `env` down to it."""
    return [[env, *chain] for held in held_by(env) for chain in chains_of(held)] or [[env]]


def layers_of(env: Any) -> list[Any]:
    """The layers from `env` down. Of a vector env's envs, the first."""
    return chains_of(env)[0]


def names_of(layers: Iterable[Any], between: str = ", ") -> str:
    """Their classes' names, for a message."""
    return between.join(type(layer).__name__ for layer in layers)


def outline_of(layers: Iterable[Any]) -> tuple[str, ...]:
    """Those that are not plain, with the numbers and texts that each has recorded as arguments."""

    def outline(layer: Any) -> str:
        recorded = vars(layer).get("_saved_kwargs", {}).items()
        arguments = ", ".join(f"{name}={value!s}" for name, value in recorded if np.isscalar(value))
        return type(layer).__name__ + f"({arguments})" * bool(arguments)

    return tuple(outline(layer) for layer in layers if not is_plain(layer))


def has_wrappers(env: Any) -> bool:
    """Whether any layer is not plain."""
    return not all(is_plain(layer) for chain in chains_of(env) for layer in chain)


def team_of(layers: list[Any]) -> Any:
    """The PettingZoo env whose agents a policy on these layers decides for, or None."""
    single = next((layer for layer in layers if not is_a(layer, *VECTORS)), None)
    return single if is_a(single, *TEAMS) else None


def spaces_of(layer: Any) -> tuple[gym.Space, gym.Space]:
    """The observation and action space of one env, or of one agent."""
    if is_a(layer, *TEAMS):
        agent = layer.possible_agents[0]
        return layer.observation_space(agent), layer.action_space(agent)
    # SuperSuit's vector envs have no single spaces.
    if isinstance(layer, VectorEnv) and hasattr(layer, "single_action_space"):
        return layer.single_observation_space, layer.single_action_space
    return layer.observation_space, layer.action_space


def statistics_of(layer: Any) -> list[Any]:
    """The running means and variances by which a layer scales observations."""
    own = vars(layer)
    found = own.get("obs_rms") if own.get("norm_obs", True) else None
    each = found.values() if isinstance(found, dict) else [found]
    return [moments for moments in each if hasattr(moments, "var") and hasattr(moments, "count")]


def is_blank(layer: Any) -> bool:
    """Whether it has such statistics, and they have neither seen data nor been set."""
    return any(
        each.count < 1 and not each.mean.any() and (each.var == 1).all()
        for each in statistics_of(layer)
    )
