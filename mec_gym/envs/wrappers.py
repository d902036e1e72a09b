"""Other action and observation spaces, for clients that cannot use the env's own."""

import reprlib
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from ..model.allocation import schedules_of_numbers
from ..model.checks import check_size, whole_number
from ..problems.features import label_space

MAX_DISCRETE_USERS = 16


def schedules_of_scores(scores: Any) -> np.ndarray:
    """A user is scheduled where its score is above 0."""
    array = np.asarray(scores)
    if array.dtype.kind not in "biuf" or np.isnan(array).any():
        raise ValueError(f"action must hold real scores and no NaN, got {reprlib.repr(scores)}")
    return array > 0


class _OtherActions(gym.ActionWrapper, RecordConstructorArgs):
    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        config = env.get_wrapper_attr("config")
        self._num_users: int = config.num_users
        self._choices: int = config.choices
        self.action_space = self._space()

    @property
    def num_users(self) -> int:
        """K."""
        return self._num_users

    @num_users.setter
    def num_users(self, value: int) -> None:
        self.env.set_wrapper_attr("num_users", value)  # which refuses a change

    def _space(self) -> spaces.Space:
        raise NotImplementedError

    def _require_two_choices(self) -> None:
        if not isinstance(self.unwrapped.action_space, spaces.MultiBinary):
            raise ValueError(
                f"{type(self).__name__} needs a yes or a no for each user, but here each picks a "
                "server. This env's own action space is MultiDiscrete."
            )


class DiscreteActions(_OtherActions):
    """`Discrete(2**K)`, for DQN. Bit i of the action schedules user i. K is at most 16.

    Args:
        env: a single env with one server.
    """

    def _space(self) -> spaces.Space:
        self._require_two_choices()
        check_size("DiscreteActions", self._num_users, MAX_DISCRETE_USERS, "MultiDiscreteActions")
        return spaces.Discrete(2**self._num_users)

    def action(self, action: Any) -> np.ndarray:
        """The schedule whose users are the set bits of the number."""
        number = action.item() if isinstance(action, np.ndarray) and not action.ndim else action
        checked = whole_number("action", number, 0, 2**self._num_users - 1)
        return schedules_of_numbers(checked, self._num_users)

    def action_masks(self) -> np.ndarray:
        """One flag for each of the 2**K actions."""
        return discrete_masks(self.env.get_wrapper_attr("action_masks")())


def discrete_masks(masks: np.ndarray) -> np.ndarray:
    """From masks per user (..., 2K) to one flag per schedule (..., 2**K)."""
    num_users = masks.shape[-1] // 2
    schedules = schedules_of_numbers(np.arange(2**num_users), num_users)
    return np.asarray(masks[..., 2 * np.arange(num_users) + schedules].all(axis=-1))


class MultiDiscreteActions(_OtherActions):
    """`MultiDiscrete([2] * K)`, for RecurrentPPO and RLlib.

    Args:
        env: any single env. The network's own space is `MultiDiscrete` already, and stays.
    """

    def _space(self) -> spaces.Space:
        return spaces.MultiDiscrete([self._choices] * self._num_users)

    def action(self, action: Any) -> Any:
        """The action as it is: the env takes these numbers too."""
        return action


class ScoreActions(_OtherActions):
    """A real score per user, for SAC and TD3. Above 0 means scheduled.

    Args:
        env: a single env with one server. Its action space becomes `Box(-1, 1, (K,))`.
    """

    def _space(self) -> spaces.Space:
        self._require_two_choices()
        return spaces.Box(-1.0, 1.0, (self._num_users,), np.float32)

    def action(self, action: Any) -> np.ndarray:
        """The schedule of the users whose score is above 0."""
        return schedules_of_scores(action)


class PerUserObservation(gym.wrappers.ReshapeObservation):
    """The observation with shape (K, features), or for the network (K, M, features).

    Args:
        env: any single env. Its `feature_names` name the last axis.
    """

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        config = env.get_wrapper_attr("config")
        super().__init__(env, config.problem.observation_shape(config))
        label_space(self.observation_space, config.problem.features, config.picks_server)
