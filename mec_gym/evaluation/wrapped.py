"""Read a wrapped env: honour each wrapper, or refuse it by name."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..envs.shared import SimulatedEnv
from ..problems import EnvConfig, all_keywords
from .interface import Change, Interface, Normalise, Reshape, Stack
from .layers import Layers, library_name, simulated, take_apart
from .trial import effects, single_space

# These change nothing that a policy sees, or change only the action space, in a way that we read.
_PASSIVE = (
    *("Monitor", "VecMonitor", "VecCheckNan", "RecordEpisodeStatistics", "DictInfoToList"),
    *("OrderEnforcing", "PassiveEnvChecker", "Autoreset", "TimeLimit"),
    *("RecordVideo", "VecVideoRecorder", "HumanRendering", "RenderCollection"),
    *("OptimumInfo", "DiscreteActions", "MultiDiscreteActions", "ScoreActions"),
)
_RESHAPING = ("PerUserObservation", "FlattenObservation", "ReshapeObservation")


class WrapperError(ValueError):
    """Scoring cannot honour a wrapper. The message ends before the advice on what to do."""


@dataclass(frozen=True)
class Wrapped:
    """What a wrapped env, or each env of a vector env, amounts to.

    Attributes:
        envs: our envs at the bottom. None stands for one that is not ours.
        keywords: for each of them, the settings that its wrappers change.
        interface: what they show and take.
    """

    envs: list[SimulatedEnv | None]
    keywords: list[dict[str, Any]]
    interface: Interface


def read_wrappers(env: Any, matters: Collection[str], config: EnvConfig | None = None) -> Wrapped:
    """Take `env` apart, and leave it as it is.

    Args:
        env: an env or vector env of Gymnasium or SB3.
        matters: what an unknown wrapper may not change, by the names in `trial`.
        config: the settings to assume for an env that is not ours.

    Raises:
        WrapperError: for a wrapper that changes something that matters, or cannot be tried.
    """
    layers = take_apart(env)
    envs = [simulated(member[0]) for member in layers.members]
    if config is None and not (envs and all(envs)):
        return Wrapped(envs, [], Interface())
    tried: set[type] = set()
    found = []
    for member, ours in zip(layers.members, envs, strict=True):
        settings = ours.config if ours else config
        assert settings is not None
        found.append(_changes(layers, member, member[1:], settings, matters, tried))
    if any(each != found[0] for each in found):
        raise WrapperError("The envs of this vector env show their observations in different ways")
    first = layers.members[0] if layers.members else []
    settings = envs[0].config if envs and envs[0] else config
    assert settings is not None
    outer = _changes(layers, first, layers.outer[1:], settings, matters, set())
    interface = Interface((*(found[0] if found else ()), *outer), single_space(env, "action_space"))
    return Wrapped(envs, [_keywords(member) for member in layers.members], interface)


def _keywords(member: list[Any]) -> dict[str, Any]:
    """The cut of a `TimeLimit`, and what SB3's `set_attr` left on a wrapper for the next reset."""
    known = [vars(layer) for layer in member[1:] if library_name(layer)]
    keywords = {name: own[name] for own in known for name in all_keywords() if name in own}
    limits = [own["_max_episode_steps"] for own in known if "_max_episode_steps" in own]
    if limits and (ours := simulated(member[0])):
        length = keywords.get("episode_length", ours.config.episode_length)
        keywords |= {"episode_length": min(limits)} if min(limits) < length else {}
    return keywords


def _changes(
    layers: Layers,
    member: list[Any],
    wrappers: list[Any],
    config: EnvConfig,
    matters: Collection[str],
    tried: set[type],
) -> tuple[Change, ...]:
    """What the wrappers do to observations. A class in `tried` gets only a brief trial."""
    changes: list[Change] = []
    for wrapper in wrappers:
        name = library_name(wrapper)
        if name == "VecNormalize":
            changes += [_statistics(wrapper)] if wrapper.norm_obs else []
        elif name == "VecFrameStack":
            stacked = wrapper.stacked_obs
            changes.append(Stack(stacked.n_stack, getattr(stacked, "repeat_axis", -1)))
        elif name == "FrameStackObservation":
            padding = tuple(np.ravel(wrapper.padding_value).tolist())
            kinds = {"reset": None, "zero": (0.0,)}
            changes.append(
                Stack(wrapper.stack_size, None, kinds.get(wrapper.padding_type, padding))
            )
        elif name not in _PASSIVE:
            if name not in _RESHAPING:
                _try(layers, member, wrapper, config, matters, brief=type(wrapper) in tried)
            changes += _reshape(wrapper, config)
    tried.update(map(type, wrappers))
    return tuple(changes)


def _statistics(wrapper: Any) -> Normalise:
    if isinstance(moments := wrapper.obs_rms, dict):
        raise WrapperError("VecNormalize scales a dict of observations, and ours are arrays")
    mean, deviation = moments.mean.ravel(), np.sqrt(moments.var + wrapper.epsilon).ravel()
    return Normalise(tuple(mean), tuple(deviation), wrapper.clip_obs, moments.count)


def _reshape(wrapper: Any, config: EnvConfig) -> list[Change]:
    """Flat and per-user shapes are noted as such, so that they carry over to another K."""
    inner = vars(wrapper).get("venv") or wrapper.env
    below, above = (single_space(layer, "observation_space") for layer in (inner, wrapper))
    if (below.shape, below.dtype) == (above.shape, above.dtype):
        return []
    if above.shape is None:
        raise WrapperError(f"The wrapper {type(wrapper).__name__} changes the observations")
    per_user = above.shape == config.problem.observation_shape(config)
    shape = (-1,) if len(above.shape) == 1 else None if per_user else above.shape
    return [Reshape(shape, str(above.dtype))]


def _try(
    layers: Layers,
    member: list[Any],
    wrapper: Any,
    config: EnvConfig,
    matters: Collection[str],
    brief: bool,
) -> None:
    name = f"The wrapper {type(wrapper).__name__}"
    try:
        changed = [
            each for each in effects(layers, member, wrapper, config, brief) if each in matters
        ]
    except Exception as error:
        raise WrapperError(
            f"{name} may change what is scored: trying a copy of it failed with "
            f"{type(error).__name__}: {error}"
        ) from error
    if changed:
        raise WrapperError(f"{name} changes {changed[0]}, which scoring cannot honour")
