"""The layers of a user's env, from its outermost wrapper down to the simulation."""

import sys
from collections.abc import Iterable
from typing import Any

import gymnasium as gym

from ..envs.shared import SimulatedEnv

_HOMES = (
    *("gymnasium", "gymnasium.vector", "gymnasium.wrappers", "gymnasium.wrappers.vector"),
    *("stable_baselines3.common.vec_env", "stable_baselines3.common.monitor"),
    *("pettingzoo", "pettingzoo.utils.wrappers"),
    *("supersuit.vector", "supersuit.vector.sb3_vector_wrapper"),
    *("mec_gym.envs.single", "mec_gym.envs.vector", "mec_gym.envs.sb3", "mec_gym.envs.parallel"),
    *("mec_gym.evaluation.optimum_info", "torch.utils.tensorboard"),
)
# The attributes in which those libraries hold what they wrap.
_LINKS = ("venv", "env", "envs", "aec_env", "par_env", "vec_envs", "central")

VECTORS = ("VectorEnv", "VecEnv")
TEAMS = ("ParallelEnv", "AECEnv")
LISTS = ("DummyVecEnv", "SyncVectorEnv", "ConcatVecEnv")  # they step a list of envs in turn
ADAPTERS = ("MarkovVectorEnv", "SB3VecEnvWrapper")  # SuperSuit's
RECORDERS = (
    *("RecordVideo", "RecordVideoParallel", "VecVideoRecorder"),
    *("HumanRendering", "RenderCollection"),
)
# Layers that change nothing for a policy. What a TimeLimit does becomes the episode's length.
_PLAIN = (
    *("MecEnv", "MecVectorEnv", "SB3VecEnv", "MecParallelEnv", "OptimumInfo", "TimeLimit"),
    *("Monitor", "VecMonitor", "VecCheckNan", "RecordEpisodeStatistics", "DictInfoToList"),
    *("OrderEnforcing", "PassiveEnvChecker", "Autoreset"),
    *(LISTS + ADAPTERS + RECORDERS),
)


def classes(*names: str) -> tuple[type, ...]:
    """The libraries' classes of these names. It imports none, as those could have no instances."""
    homes = [vars(sys.modules[home]) for home in _HOMES if home in sys.modules]
    return tuple(home[name] for home in homes for name in names if name in home)


def is_a(layer: Any, *names: str) -> bool:
    """Whether it is an instance of one of the libraries' classes of these names."""
    return isinstance(layer, classes(*names))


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
    if is_a(layer, "VectorEnv") and hasattr(layer, "single_action_space"):  # SuperSuit's have none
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
