"""Find out what an unknown wrapper does, by playing a copy of it and watching both its sides."""

import copy
import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ..envs.single import MecEnv
from ..envs.wrappers import discrete_masks
from ..problems import EnvConfig
from .interface import action_space_like, own_actions
from .layers import Layers, chain_of, copy_of, is_a, library_name, link_of, simulated

OBSERVATIONS, ACTIONS, MASKS = "the observations", "the actions", "the action masks"
REWARDS, EPISODES, SETTINGS = "the rewards", "where episodes start or end", "the env's settings"
ALL = (OBSERVATIONS, ACTIONS, MASKS, REWARDS, EPISODES, SETTINGS)
_MOST_STEPS, _LEAST_STEPS, _MOST_NUMBERS = 1000, 8, 2_000_000
_RECORDERS = ("RecordVideo", "VecVideoRecorder", "HumanRendering", "RenderCollection")

Log = dict[str, list[Any]]


def effects(
    layers: Layers, member: list[Any], wrapper: Any, config: EnvConfig, brief: bool
) -> list[str]:
    """What `wrapper`, one of the layers of `member` or around it, is seen to change."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        chain = _copy_up_to(layers, member, wrapper, config)
        env = simulated(chain_of(chain[0].envs[0])[0] if hasattr(chain[0], "envs") else chain[0])
        inner, outer = (_watch(layer, lambda: env and id(env.config)) for layer in chain[-2:])

        def note_masks() -> None:
            for layer, log in zip(chain[-2:], (inner, outer), strict=True):
                if isinstance(layer, gym.Env) and layer.has_wrapper_attr("action_masks"):
                    log[MASKS].append(np.array(layer.get_wrapper_attr("action_masks")()))

        _play(chain[-1], _LEAST_STEPS if brief else _steps(config, chain[-1]), note_masks)
    below, above = (single_space(layer, "action_space") for layer in chain[-2:])
    if above != below and above != action_space_like(above, config):
        return [ACTIONS]  # no reading of ours fits its space
    for log, space in ((inner, below), (outer, above)):
        log[ACTIONS] = [own_actions(each, space, config.num_users) for each in log[ACTIONS]]
    if isinstance(above, spaces.Discrete) and not _same(inner[MASKS], outer[MASKS]):
        inner[MASKS] = [discrete_masks(x) if above != below else x for x in inner[MASKS]]
    found = [name for name in ALL if not _same(inner[name], outer[name])]
    if ACTIONS in found and len(inner[ACTIONS]) > len(outer[ACTIONS]):
        return [ACTIONS]  # it takes steps of its own, so nothing else can be compared
    return found


def single_space(layer: Any, name: str) -> spaces.Space:
    """A layer's "action_space" or "observation_space" for one env."""
    return getattr(layer, f"single_{name}" if isinstance(layer, gym.vector.VectorEnv) else name)


def _copy_up_to(layers: Layers, member: list[Any], wrapper: Any, config: EnvConfig) -> list[Any]:
    if any(layer is wrapper for layer in member):
        return _quiet_copy(member, wrapper)
    members = layers.members or [[MecEnv(config=config)]] * layers.outer[0].num_envs  # if closed
    makers: Any = [lambda each=each: _quiet_copy(each, each[-1])[-1] for each in members]
    if isinstance(layers.outer[0], gym.vector.VectorEnv):
        mode = layers.outer[0].metadata["autoreset_mode"]
        bottom: Any = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    else:
        from stable_baselines3.common.vec_env import DummyVecEnv

        bottom = DummyVecEnv(makers)
    return _quiet_copy(layers.outer, wrapper, bottom)


def _quiet_copy(chain: list[Any], top: Any, bottom: Any = None) -> list[Any]:
    """A copy of the chain up to `top` that draws nothing and films nothing."""
    end = next(place for place, layer in enumerate(chain) if layer is top)
    copies = copy_of(chain[: end + 1], bottom)
    if (env := simulated(copies[0])) is not None:
        env.render_mode = None
    kept = [layer for layer in copies if library_name(layer) not in _RECORDERS]
    for below, layer in pairwise(kept):
        vars(layer)[link_of(layer)] = below
    for layer in copies:
        if library_name(layer) in _RECORDERS:
            vars(layer).update(recording=False, recorded_frames=[])  # or deleting it would save
    return kept


def _watch(layer: Any, settings: Callable[[], Any]) -> Log:
    """Note all that goes into a layer and comes out of it."""
    log: Log = defaultdict(list)
    is_sb3 = is_a(layer, "VecEnv")

    def watched(name: str) -> Callable[..., Any]:
        method = getattr(layer, name)

        def call(*args: Any, **kwargs: Any) -> Any:
            log[SETTINGS].append(settings())
            if name == "reset":
                log[EPISODES] += [kwargs.get("seed") or 0, bool(kwargs.get("options"))]
            elif name != "step_wait":
                log[ACTIONS].append(copy.deepcopy((*args, *kwargs.values())[0]))
            result = method(*args, **kwargs)
            log[SETTINGS].append(settings())
            if name == "reset":
                log[OBSERVATIONS].append(_shown(result if is_sb3 else result[0]))
            elif name != "step_async":
                log[OBSERVATIONS].append(_shown(result[0]))
                log[REWARDS].append(np.array(result[1], np.float32))
                log[EPISODES].append(np.any(result[2:-1], axis=0))
            return result

        return call

    names = ("reset", "step_async", "step_wait") if is_sb3 else ("reset", "step")
    vars(layer).update({name: watched(name) for name in names})
    return log


def _shown(observation: Any) -> Any:
    """A wrapper may show the same numbers in another shape, or in double precision."""
    is_array = isinstance(observation, np.ndarray) and observation.dtype in ("f4", "f8")
    return observation.copy() if is_array else None


def _steps(config: EnvConfig, env: Any) -> int:
    """Two episodes, or as much of them as is quickly done."""
    numbers = getattr(env, "num_envs", 1) * math.prod(config.problem.observation_shape(config))
    steps = min(max(2 * config.episode_length + 2, 200), _MOST_STEPS, _MOST_NUMBERS // numbers)
    return max(steps, _LEAST_STEPS)


def _play(env: Any, steps: int, between_steps: Callable[[], Any]) -> None:
    """Take random actions."""
    count = env.num_envs if is_a(env, "VecEnv") or isinstance(env, gym.vector.VectorEnv) else 0
    space = copy.deepcopy(single_space(env, "action_space"))
    space.seed(0)
    if is_a(env, "VecEnv"):
        env.seed(1)
        env.reset()
    else:
        env.reset(seed=1)
    for _ in range(steps):
        between_steps()
        if count:
            env.step(np.array([space.sample() for _ in range(count)]))
        elif any(env.step(space.sample())[2:4]):
            env.reset()


def _same(ones: list[Any], others: list[Any]) -> bool:
    pairs = zip(ones, others, strict=False)
    return len(ones) == len(others) and all(
        np.array_equal(np.ravel(one), np.ravel(other)) for one, other in pairs
    )
