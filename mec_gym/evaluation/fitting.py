"""Adapt a copy of a user's env to the settings that it is scored on, such as its number of users.

A layer that must be rebuilt is initialised again in place, so references to it stay valid.
"""

import math
from itertools import dropwhile
from typing import Any

from gymnasium import spaces
from gymnasium.wrappers import ReshapeObservation, TimeLimit

from ..envs.shared import SimulatedEnv
from ..envs.simulation import Simulation
from ..envs.single import MecEnv
from ..envs.stray_settings import stray_settings
from ..envs.vector import MecVectorEnv
from ..problems import EnvConfig
from .copying import USE_WRAP, Nowhere, copy_of
from .layers import (
    ADAPTERS,
    LISTS,
    TEAMS,
    VECTORS,
    classes,
    held_by,
    is_a,
    is_plain,
    layers_of,
    spaces_of,
    statistics_of,
)

# These do not record their constructor arguments, but the arguments can be read from attributes.
_READABLE = (*LISTS, *ADAPTERS, "SB3VecEnv", "VecFrameStack", "MecParallelEnv")
_SPACES = ("observation_space", "action_space", "single_observation_space", "single_action_space")


def fitted_copy(env: Any, config: EnvConfig) -> Any:
    """A copy of the env that simulates `config`, without outer wrappers that have no effect."""
    layers = layers_of(env)
    matters = dropwhile(lambda layer: is_plain(layer) and not isinstance(layer, TimeLimit), layers)
    copy = copy_of(next(matters, layers[-1]))
    # Only the first env of a vector env is scored. Drop the others unless a wrapper may need them.
    vectors = [layer for layer in layers_of(copy) if is_a(layer, *VECTORS) and not is_plain(layer)]
    _fit(copy, config, {*map(type, vectors)} <= {*classes("VecNormalize", "VecFrameStack")})
    return copy


def check_statistics(layer: Any, shown: spaces.Space, config: EnvConfig) -> None:
    """Refuse statistics that were gathered on observations of another size than `shown`."""
    for each in statistics_of(layer) if shown.shape else ():
        if each.mean.size != (size := math.prod(shown.shape or ())):
            name = type(layer).__name__
            raise ValueError(
                f"{name} has statistics for {each.mean.size} numbers, but this env with "
                f"{config.num_users} users gives {size} per observation. The statistics are valid "
                f"for one size of env only. To score at other sizes, train without {name}."
            )


def _fit(layer: Any, config: EnvConfig, first_only: bool) -> None:
    if isinstance(layer, SimulatedEnv):
        return _fit_bottom(layer, config, first_only)
    members = held_by(layer)[: 1 if first_only else None]
    inner, before = members[0], spaces_of(members[0])
    sets_spaces = spaces_of(layer) != before
    for member in members:
        _fit(member, config, first_only)
    for name in stray_settings(layer, config):  # `config` already contains them
        delattr(layer, name)
    changed, is_vector = spaces_of(inner) != before, is_a(layer, *VECTORS)
    if isinstance(layer, TimeLimit):
        layer._max_episode_steps = max(layer._max_episode_steps, config.episode_length)
    elif kinds := [kind for kind in classes(*_READABLE) if isinstance(layer, kind)]:
        if changed or (is_vector and (first_only or is_plain(layer))):
            _rebuild(layer, kinds[0], members, config)
    elif changed:
        _adapt_wrapper(layer, inner, sets_spaces, config)
    if first_only and is_a(layer, "VecEnvWrapper"):
        layer.num_envs = inner.num_envs


def _fit_bottom(env: Any, config: EnvConfig, first_only: bool) -> None:
    old, wanted = own_spaces(env.config), own_spaces(config)
    rows = 1 if first_only else getattr(env, "num_envs", 1)
    mode = None if env.render_mode == "human" else env.render_mode
    env._simulation, env._idle = Simulation(config, rows), None
    if old != wanted and spaces_of(env) != old:  # a subclass with spaces of its own
        if env.spec is None:
            raise _refusal(env, config, "has no spec from gym.make")
        type(env).__init__(env, **env.spec.kwargs | config.given)
    elif isinstance(env, MecVectorEnv) and (old != wanted or first_only):
        MecVectorEnv.__init__(env, rows, env.autoreset_mode, config=config)
    elif isinstance(env, MecEnv) and old != wanted:
        MecEnv.__init__(env, config=config)
    env.render_mode = mode


def own_spaces(config: EnvConfig) -> tuple[spaces.Space, spaces.Space]:
    """The observation and action space of the bare env."""
    return config.problem.observation_space(config), config.problem.action_space(config)


def _rebuild(layer: Any, kind: Any, members: list[Any], config: EnvConfig) -> None:
    if is_a(layer, *LISTS):
        options = {name: vars(layer)[name] for name in vars(layer).keys() & {"autoreset_mode"}}
        kind.__init__(layer, [lambda env=env: env for env in members], **options)
    elif is_a(layer, "SB3VecEnv"):
        kind.__init__(layer, config, members[0].num_envs)
    elif is_a(layer, "VecFrameStack"):
        stack = layer.stacked_obs
        parts = getattr(stack, "sub_stacked_observations", None)  # of a dict of observations
        order = {key: _order(part) for key, part in parts.items()} if parts else _order(stack)
        kind.__init__(layer, members[0], stack.n_stack, order)
    elif is_a(layer, "MecParallelEnv"):
        layer._take_spaces(config)
    else:
        kind.__init__(layer, members[0])


def _order(stack: Any) -> str:
    return "first" if stack.channels_first else "last"


def _adapt_wrapper(wrapper: Any, inner: Any, sets_spaces: bool, config: EnvConfig) -> None:
    """Fit a wrapper to the new spaces below it."""
    check_statistics(wrapper, spaces_of(inner)[0], config)
    arguments = vars(wrapper).get("_saved_kwargs")
    # Gymnasium's may keep buffers of the old size, and are safe to initialise again.
    is_safe = arguments is not None and wrapper.__module__.startswith(("gymnasium.", "mec_gym."))
    if statistics_of(wrapper) or not (sets_spaces or is_safe):
        for name in ["possible_agents"] if is_a(wrapper, *TEAMS) else _SPACES:
            if hasattr(inner, name):
                setattr(wrapper, name, getattr(inner, name))
    elif arguments is None:
        raise _refusal(wrapper, config, "has recorded no arguments with RecordConstructorArgs")
    elif any(isinstance(part, Nowhere) for part in vars(wrapper).values()):
        raise _refusal(wrapper, config, "would open its log again")
    else:
        if type(wrapper) is ReshapeObservation:  # a flat or per-user shape can be resized
            per_user = config.problem.observation_shape(config)
            if len(shape := arguments["shape"]) == 1 or shape[-1] == per_user[-1]:
                arguments = {"shape": per_user if len(shape) > 1 else (math.prod(per_user),)}
        try:
            type(wrapper).__init__(wrapper, inner, **arguments)
        except Exception as error:
            raise _refusal(wrapper, config, f"its arguments do not fit: {error!r}") from error


def _refusal(layer: Any, config: EnvConfig, cause: str) -> ValueError:
    return ValueError(
        f"{type(layer).__name__} cannot be rebuilt for this env with {config.num_users} users: it "
        f"defines its own observation or action space, and {cause}. {USE_WRAP}"
    )
