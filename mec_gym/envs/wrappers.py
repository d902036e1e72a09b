"""Other action and observation spaces, for RL algorithms that cannot use the env's own."""

import math
from copy import copy
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.utils import RecordConstructorArgs

from ..model.checks import whole_number
from ..problems import Choices, EnvConfig
from ..problems.features import label_space

MAX_DISCRETE_ACTIONS = 2**16


def discrete_masks(masks: np.ndarray, config: EnvConfig) -> np.ndarray:
    """Convert masks per user (..., K * choices) to one flag per action of `DiscreteActions`."""
    batch = masks.shape[:-1]
    flags = np.ones((*batch, 1), np.bool_)
    for allowed in np.moveaxis(masks.reshape(*batch, config.num_users, -1), -2, 0):
        flags = np.logical_and(allowed[..., None], flags[..., None, :]).reshape(*batch, -1)
    return flags


def _checked_number(action: Any, count: int) -> int:
    number = action.item() if isinstance(action, np.ndarray) and not action.ndim else action
    return whole_number("action", number, 0, count - 1)


class _OtherActions(gym.Wrapper, RecordConstructorArgs):
    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._config: EnvConfig = env.get_wrapper_attr("config")  # whose sizes never change
        self.action_space = self._space()

    @property
    def num_users(self) -> int:
        """The number of users, K."""
        return self._config.num_users

    @num_users.setter
    def num_users(self, value: int) -> None:
        self.env.set_wrapper_attr("num_users", value)  # which refuses a change

    def _space(self) -> spaces.Space:
        raise NotImplementedError

    @cached_property
    def _discrete(self) -> Choices:
        """The env's discrete choices. Raises a ValueError if its actions are continuous."""
        if not isinstance(self._config.action, Choices):
            raise ValueError(
                f"{type(self).__name__} needs discrete choices, but the actions of this env are "
                "continuous, such as offloading ratios. Remove the wrapper, and use a learner for "
                "continuous actions, such as PPO or SAC."
            )
        return self._config.action


class DiscreteActions(_OtherActions, gym.ActionWrapper):
    """One number for all users, for DQN: `Discrete(2**K)`, where bit i schedules user i.

    With M servers, user i is digit i in base M + 1. Past 65,536 actions, use `OneUserAtATime`.

    Args:
        env: any single env.
    """

    def _space(self) -> spaces.Space:
        count, choices = self._discrete.count(self.num_users), self._discrete.choices
        if count is None or count > MAX_DISCRETE_ACTIONS:
            raise ValueError(
                f"DiscreteActions handles at most {MAX_DISCRETE_ACTIONS:,} actions, which here is "
                f"at most {int(math.log(MAX_DISCRETE_ACTIONS + 0.5, choices))} users, got "
                f"{self.num_users:,}. For DQN with more users, use OneUserAtATime."
            )
        self._count = count
        return spaces.Discrete(count)

    def action(self, action: Any) -> np.ndarray:
        """Decode the action's number into one choice per user."""
        return self._discrete.numbered(_checked_number(action, self._count), self.num_users)

    def action_masks(self) -> np.ndarray:
        """One flag for each action."""
        return discrete_masks(self.env.get_wrapper_attr("action_masks")(), self._config)


class MultiDiscreteActions(_OtherActions, gym.ActionWrapper):
    """Gives the env the action space `MultiDiscrete([2] * K)`, for RecurrentPPO and RLlib.

    Args:
        env: any single env. A space that is `MultiDiscrete` already stays as it is.
    """

    def _space(self) -> spaces.Space:
        return spaces.MultiDiscrete([self._discrete.choices] * self.num_users)

    def action(self, action: Any) -> Any:
        """Return the action unchanged, since the env accepts it in this form too."""
        return action


class ScoreActions(_OtherActions, gym.ActionWrapper):
    """Real scores, for SAC and TD3: `Box(-1, 1, (K,))`, where above 0 means scheduled.

    It only thresholds. For a task in which the agent picks how much to offload, use the env
    `MecDelayRatio-v0`, which needs no wrapper.

    With M servers it is `Box(-1, 1, (K * (M + 1),))`. Reshaped to (K, M + 1), each user takes the
    choice with its highest score, or the first of them in a tie. Actions that are already
    continuous, such as offloading ratios, are left as they are.

    Args:
        env: any single env.
    """

    def _space(self) -> spaces.Space:
        return self._config.action.score_space(self.num_users)

    def action(self, action: Any) -> np.ndarray:
        """Convert the scores to the env's action, with an entry for each user."""
        return self._config.action.of_scores(action, self.num_users)


class OneUserAtATime(_OtherActions):
    """A step decides one user, in order, so that DQN can take any number of them.

    The action is `Discrete(2)`, or with M servers `Discrete(M + 1)`. A frame takes K steps. The
    last has the env's reward and `info`; the others have 0, and the `info` of a reset. So the
    discount must be above 0 even if the frames are independent (a contextual bandit).

    The flat observation has four parts: the env's own; K flags for whose turn it is; that user's
    features again; and the choices so far, as a flag for each user and server.

    Args:
        env: any single env, with an action and a row of the observation for each user.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        config, users, seen = self._config, self.num_users, env.observation_space
        size = math.prod(config.problem.observation_shape(config))
        takes_choices = isinstance(env.action_space, spaces.MultiBinary | spaces.MultiDiscrete)
        if not (takes_choices and isinstance(seen, spaces.Box) and seen.low.size == size):
            raise ValueError(
                f"OneUserAtATime needs a choice and a row of features for each user, but {env} has "
                "other spaces. Put it below the wrappers that change them."
            )
        low, high = seen.low.reshape(users, -1), seen.high.reshape(users, -1)
        turns, taken = np.ones(users), np.ones(users * (self._discrete.choices - 1))
        self.observation_space = spaces.Box(
            np.concatenate([low.ravel(), 0 * turns, low.min(0), 0 * taken], dtype=np.float32),
            np.concatenate([high.ravel(), turns, high.max(0), taken], dtype=np.float32),
        )
        self._chosen: list[int] = []  # the choices of the users whose turn is over
        self._rows: np.ndarray | None = None

    def _space(self) -> spaces.Space:
        return self._discrete.user_space()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode, at the first user."""
        observation, info = self.env.reset(seed=seed, options=options)
        self._waiting_info = {name: copy(value) for name, value in info.items()}
        return self._start_frame(observation), info

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        """Decide the user whose turn it is. After the last, the env takes its step."""
        if self._rows is None:
            raise ResetNeeded("No episode is under way: call reset() first")
        choice, user = _checked_number(action, self._discrete.choices), len(self._chosen)
        if user + 1 == self.num_users:
            joint = np.array([*self._chosen, choice], self.env.action_space.dtype)
            observation, reward, terminated, truncated, info = self.env.step(joint)
            return self._start_frame(observation), reward, terminated, truncated, info
        self._chosen.append(choice)
        if choice:
            self._taken[user, choice - 1] = 1
        info = {name: copy(value) for name, value in self._waiting_info.items()}
        return self._observation(), 0.0, False, False, info

    def action_masks(self) -> np.ndarray:
        """A flag for each choice of the user whose turn it is."""
        masks = self.env.get_wrapper_attr("action_masks")()
        return masks.reshape(self.num_users, -1)[len(self._chosen)]

    def _start_frame(self, observation: np.ndarray) -> np.ndarray:
        users = self.num_users
        self._rows, self._chosen = np.array(observation, np.float32).reshape(users, -1), []
        self._taken = np.zeros((users, self._discrete.choices - 1), np.float32)
        return self._observation()

    def _observation(self) -> np.ndarray:
        assert self._rows is not None
        user, turns = len(self._chosen), np.zeros(len(self._rows), np.float32)
        turns[user] = 1
        return np.concatenate((self._rows.ravel(), turns, self._rows[user], self._taken.ravel()))


class PerUserObservation(gym.wrappers.ReshapeObservation):
    """The observation with shape (K, features), or with M servers (K, M, features).

    Args:
        env: any single env. Its `feature_names` name the last axis.
    """

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        config = env.get_wrapper_attr("config")
        super().__init__(env, config.problem.observation_shape(config))
        label_space(self.observation_space, config.problem.features, config.picks_server)
