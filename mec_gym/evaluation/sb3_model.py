"""A Stable-Baselines3 model as a policy."""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from ..envs.per_user import user_observation_space, user_observations
from ..envs.wrappers import discrete_masks
from ..problems import EnvConfig
from .callables import parameters_of
from .interface import Interface, Reshape, Viewer, action_space_like, own_actions
from .sb3_training import Training, training_of


def is_sb3_model(policy: Any) -> bool:
    """Whether it is an SB3 model, or the `policy` of one."""
    return hasattr(policy, "predict") and hasattr(policy, "action_space")


class SB3Model:
    """A model that sees the env as it did in training, and acts deterministically.

    Args:
        model: the model, or its `policy`.
        config: the env to play on.
        given: the wrappers of the env that the user named. A loaded model needs those of training.
        takes: with "user", a model of one user's observation decides for each user.
    """

    def __init__(self, model: Any, config: EnvConfig, given: Interface, takes: str) -> None:
        self._config, self._actor = config, model
        self._state: Any = None
        self._last: np.ndarray | None = None
        self._uses_masks = "action_masks" in parameters_of(model.predict)
        training = training_of(model, config, given, self._uses_masks)
        self._per_user = takes == "user" and _is_of_one_user(model, config)
        if self._per_user:
            self._viewer = Viewer(training.interface, config, user_observation_space(config))
            if not _same_bounds(model.observation_space, self._viewer.space, ignoring_high=True):
                raise _misfit(model, config, self._viewer.space, "each user of ")
        else:
            self._viewer = Viewer(_with_shape(training, model), config)
            self._actor = _fitted(model, config, training, self._viewer.space)
            if training.doubt:
                warnings.warn(
                    f"Cannot check what the {type(model).__name__} model saw in training, as "
                    f"{training.doubt}. The score is right only if nothing there changed the "
                    "observations or the actions.",
                    stacklevel=2,
                )

    def reset(self) -> None:
        """Start new episodes: empty the stack of frames, and a recurrent model's memory."""
        self._state = self._last = None
        self._viewer.reset()

    def __call__(self, observation: np.ndarray, action_masks: np.ndarray) -> np.ndarray:
        batch, users = np.atleast_2d(observation), self._config.num_users
        count, space = len(batch), self._actor.action_space
        if self._per_user:
            batch = user_observations(self._config, batch, self._last).reshape(count * users, -1)
        masks, options = action_masks.reshape(len(batch), -1), {}
        if self._uses_masks:
            by_number = isinstance(space, spaces.Discrete) and not self._per_user
            options["action_masks"] = discrete_masks(masks) if by_number else masks
        shown = self._viewer(batch).reshape(len(batch), *self._actor.observation_space.shape)
        actions, self._state = self._actor.predict(
            shown, self._state, deterministic=True, **options
        )
        self._last = actions = (
            actions.reshape(count, users) if self._per_user else own_actions(actions, space, users)
        )
        return actions if observation.ndim == 2 else actions[0]


def _is_of_one_user(model: Any, config: EnvConfig) -> bool:
    """A comparison may hold central models too, whatever its callables take."""
    if config.num_users == 1 and model.observation_space != user_observation_space(config):
        return False
    return bool(model.action_space == spaces.Discrete(config.problem.choices(config)))


def _with_shape(training: Training, model: Any) -> Interface:
    """A loaded model has no env to say that it was trained through `PerUserObservation`."""
    changes = () if training.interface.only_reshapes else training.interface.changes
    sets_shape = any(
        isinstance(each, Reshape) or getattr(each, "axis", 0) is None for each in changes
    )
    if training.config is not None or sets_shape:
        return training.interface
    has_rows = sum(size > 1 for size in model.observation_space.shape or ()) > 1
    return Interface((Reshape(None), *changes) if has_rows else changes)


def _fitted(model: Any, config: EnvConfig, training: Training, shown: spaces.Box) -> Any:
    """What to call `predict` on: the model, or at another size its policy's twin."""
    name, known = type(model).__name__, training.config
    if known is not None and known.problem.feature_names != config.problem.feature_names:
        raise ValueError(
            f"The {name} model was trained on the {known.objective} env with {known.num_users} "
            f"users, whose observation has other features than this {config.objective} env with "
            f"{config.num_users} users"
        )
    space, taken = model.observation_space, action_space_like(model.action_space, config)
    # A wrapper that passed its trial may declare any bounds, so then only the shape counts.
    sees = space.shape == shown.shape if known is not None else _same_bounds(space, shown)
    if sees and taken == model.action_space:
        return model
    policy = getattr(model, "policy", model)
    if taken is not None and hasattr(policy, "for_spaces"):
        try:
            return policy.for_spaces(shown, taken)
        except ValueError as error:
            raise ValueError(f"{_misfit(model, config, shown)} {error}") from None
    if not sees:
        raise _misfit(model, config, shown)
    raise ValueError(
        f"The {name} model acts in {model.action_space}, but this {config.objective} env with "
        f"{config.num_users} users takes {config.problem.action_space(config)}"
    )


def _same_bounds(space: spaces.Space, other: spaces.Box, ignoring_high: bool = False) -> bool:
    if not isinstance(space, spaces.Box) or space.low.squeeze().shape != other.low.squeeze().shape:
        return False
    pairs = [(space.low, other.low), *[(space.high, other.high)] * (not ignoring_high)]
    return all(np.array_equal(one.ravel(), two.ravel()) for one, two in pairs)


def _misfit(model: Any, config: EnvConfig, shown: spaces.Box, whom: str = "") -> ValueError:
    space = model.observation_space
    env = f"{whom}this {config.objective} env with {config.num_users} users"
    if space.shape == shown.shape:
        fault = f"takes observations with other bounds than those of {env}, so of other features"
    else:
        fault = f"takes observations of shape {space.shape}, but {env} gives {shown.shape}"
    hints = ""
    if getattr(model, "env", None) is None:
        hints = " If it was trained through wrappers, load it with env= wrapped in the same way."
    if space.shape == user_observation_space(config).shape and not whom:
        hints += ' If it decides for one user, pass takes="user".'
    return ValueError(f"The {type(model).__name__} model {fault}.{hints}")
