"""The layers of a user's env: its wrappers from the outermost in, and the mec-gym env itself."""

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

# Classes of these modules are given by name, as strings. Importing them would need an optional
# dependency, and often load torch.
_OPTIONAL = (
    *("stable_baselines3.common.vec_env", "stable_baselines3.common.monitor"),
    *("pettingzoo", "pettingzoo.utils.wrappers", "torch.utils.tensorboard"),
    *("supersuit.vector", "supersuit.vector.sb3_vector_wrapper"),
    *("mec_gym.envs.sb3", "mec_gym.envs.parallel"),
)
Kind = type | str
# The attributes in which wrappers and vector envs store the envs inside them.
_LINKS = ("venv", "env", "envs", "aec_env", "par_env", "vec_envs", "central")

VECTORS = (VectorEnv, "VecEnv")
TEAMS = ("ParallelEnv", "AECEnv")  # PettingZoo's multi-agent envs
LISTS = (SyncVectorEnv, "DummyVecEnv", "ConcatVecEnv")  # they step a list of envs in turn
ADAPTERS = ("MarkovVectorEnv", "SB3VecEnvWrapper")  # SuperSuit's
RECORDERS = (
    *(wrappers.RecordVideo, wrappers.HumanRendering, wrappers.RenderCollection),
    *(vector.RecordVideo, vector.HumanRendering, "RecordVideoParallel", "VecVideoRecorder"),
    "RecordVideo",  # PettingZoo's
)
# "Plain" layers change nothing for a policy. A TimeLimit is converted to `episode_length`.
_PLAIN = (
    *(MecEnv, MecVectorEnv, "SB3VecEnv", "MecParallelEnv", OptimumInfo),
    *(wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker, wrappers.Autoreset),
    *(wrappers.RecordEpisodeStatistics, vector.RecordEpisodeStatistics, vector.DictInfoToList),
    *("Monitor", "VecMonitor", "VecCheckNan", *LISTS, *ADAPTERS, *RECORDERS),
)


def classes(*kinds: Kind) -> tuple[type, ...]:
    """Resolve classes and class names to classes.

    A name is skipped if its library is not imported, since the class can then have no instances.
    """
    modules = [vars(sys.modules[name]) for name in _OPTIONAL if name in sys.modules]
    named = (module[kind] for kind in kinds for module in modules if kind in module)
    return (*(kind for kind in kinds if isinstance(kind, type)), *named)


def is_a(layer: Any, *kinds: Kind) -> bool:
    """`isinstance`, also for the classes of optional libraries."""
    return isinstance(layer, classes(*kinds))


def is_plain(layer: Any) -> bool:
    """Whether the layer is known to have no effect on a policy.

    A subclass of such a layer, or an instance with patched methods, does not count.
    """
    return type(layer) in classes(*_PLAIN) and not {"reset", "step", "action_masks"} & {
        *vars(layer)
    }


def held_by(layer: Any) -> list[Any]:
    """The env inside a wrapper, or the envs of a vector env. Empty for the innermost env."""
    own = {} if isinstance(layer, SimulatedEnv) else vars(layer)
    held: Any = next((own[link] for link in _LINKS if link in own), [])
    return [each for each in (held if isinstance(held, list) else [held]) if hasattr(each, "step")]


def chains_of(env: Any) -> list[list[Any]]:
    """For each innermost env, the list of layers from `env` down to it."""
    return [[env, *chain] for held in held_by(env) for chain in chains_of(held)] or [[env]]


def layers_of(env: Any) -> list[Any]:
    """The layers from `env` down to the innermost env. In a vector env it follows the first env."""
    return chains_of(env)[0]


def names_of(layers: Iterable[Any], between: str = ", ") -> str:
    """The class names of the layers as one string, for a message."""
    return between.join(type(layer).__name__ for layer in layers)


def outline_of(layers: Iterable[Any]) -> tuple[str, ...]:
    """Describe each layer that is not plain, by its class name and recorded scalar arguments."""

    def outline(layer: Any) -> str:
        recorded = vars(layer).get("_saved_kwargs", {}).items()
        arguments = ", ".join(f"{name}={value!s}" for name, value in recorded if np.isscalar(value))
        return f"{type(layer).__name__}({arguments})" if arguments else type(layer).__name__

    return tuple(outline(layer) for layer in layers if not is_plain(layer))


def has_wrappers(env: Any) -> bool:
    """Whether any layer of the env may affect a policy."""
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


def has_empty_statistics(layer: Any) -> bool:
    """Whether the layer has running statistics that have neither seen data nor been loaded."""
    return any(
        each.count < 1 and not each.mean.any() and (each.var == 1).all()
        for each in statistics_of(layer)
    )
