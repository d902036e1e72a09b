"""Other action and observation spaces, for clients that cannot use the env's own."""

import reprlib
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from ..model.checks import check_size, whole_number

MAX_DISCRETE_USERS = 16


def schedules_of_numbers(numbers: Any, num_users: int) -> np.ndarray:
    """User i is scheduled where bit i of the number is set."""
    return (np.asarray(numbers, np.int64)[..., None] >> np.arange(num_users)) & 1 > 0


def schedules_of_scores(scores: Any) -> np.ndarray:
    array = np.asarray(scores)
    if array.dtype.kind not in "biuf" or np.isnan(array).any():
        raise ValueError(f"action must hold real scores and no NaN, got {reprlib.repr(scores)}")
    return array > 0


class _OtherActions(gym.ActionWrapper, RecordConstructorArgs):
    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self.num_users: int = env.get_wrapper_attr("num_users")
        self.action_space = self._space()

    def _space(self) -> spaces.Space:
        raise NotImplementedError


class DiscreteActions(_OtherActions):
    """`Discrete(2**K)`, for DQN. Bit i of the action schedules user i."""

    def _space(self) -> spaces.Space:
        check_size("DiscreteActions", self.num_users, MAX_DISCRETE_USERS, "MultiDiscreteActions")
        return spaces.Discrete(2**self.num_users)

    def action(self, action: Any) -> np.ndarray:
        number = action.item() if isinstance(action, np.ndarray) and not action.ndim else action
        checked = whole_number("action", number, 0, 2**self.num_users - 1)
        return schedules_of_numbers(checked, self.num_users)

    def action_masks(self) -> np.ndarray:
        return discrete_masks(self.env.get_wrapper_attr("action_masks")())


def discrete_masks(masks: np.ndarray) -> np.ndarray:
    """From masks per user (..., 2K) to one flag per schedule (..., 2**K)."""
    num_users = masks.shape[-1] // 2
    schedules = schedules_of_numbers(np.arange(2**num_users), num_users)
    return np.asarray(masks[..., 2 * np.arange(num_users) + schedules].all(axis=-1))


class MultiDiscreteActions(_OtherActions):
    """`MultiDiscrete([2] * K)`, for RecurrentPPO and RLlib."""

    def _space(self) -> spaces.Space:
        return spaces.MultiDiscrete([2] * self.num_users)

    def action(self, action: Any) -> Any:
        return action


class ScoreActions(_OtherActions):
    """A real score per user, for SAC and TD3. Above 0 means scheduled."""

    def _space(self) -> spaces.Space:
        return spaces.Box(-1.0, 1.0, (self.num_users,), np.float32)

    def action(self, action: Any) -> np.ndarray:
        return schedules_of_scores(action)


class PerUserObservation(gym.wrappers.ReshapeObservation):
    """The observation with shape (K, features)."""

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        shape = env.get_wrapper_attr("num_users"), len(env.get_wrapper_attr("feature_names"))
        super().__init__(env, shape)
