"""A Stable-Baselines3 model as a policy."""

from typing import Any

import numpy as np
from gymnasium import spaces

from ..envs.wrappers import discrete_masks, schedules_of_scores
from ..model.allocation import schedules_of_numbers
from ..problems import EnvConfig


class SB3Model:
    """A model trained on the env or through any of its wrappers, acting deterministically."""

    def __init__(self, model: Any, config: EnvConfig) -> None:
        self._model, self._config, self._state = model, config, None
        size = np.prod(config.problem.observation_shape(config))
        if np.prod(model.observation_space.shape) != size:
            raise ValueError(
                f"The {type(model).__name__} model takes observations of shape "
                f"{model.observation_space.shape}, but this {config.objective} env with "
                f"{config.num_users} users gives {size} values"
            )

    def forget(self) -> None:
        self._state = None

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        model, batch = self._model, np.atleast_2d(observation)
        discrete = isinstance(model.action_space, spaces.Discrete)
        options = {}
        if "action_masks" in model.predict.__code__.co_varnames:
            problem = self._config.problem
            users = batch.reshape(-1, *problem.observation_shape(self._config))
            masks = problem.allowed(users).reshape(len(batch), -1)
            options["action_masks"] = discrete_masks(masks) if discrete else masks
        shaped = batch.reshape(len(batch), *model.observation_space.shape)
        actions, self._state = model.predict(shaped, self._state, deterministic=True, **options)
        if discrete:
            actions = schedules_of_numbers(actions, self._config.num_users)
        elif isinstance(model.action_space, spaces.Box):
            actions = schedules_of_scores(actions)
        return actions if observation.ndim == 2 else actions[0]
