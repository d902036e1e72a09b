"""The kinds of action. Each defines its spaces, and validates, samples and enumerates actions."""

import math
import reprlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces

from ..model.allocation import schedules_of_numbers
from ..model.checks import as_array, as_placement, as_schedule, as_shares, whole_number

MAX_ENUMERATED_ACTIONS = 2**16
_SHARES_LABEL = "mec_gym_shares"


class ActionKind(ABC):
    """What one user can do in a step. An env's action has an entry of this kind for each user.

    Attributes:
        choices: the number of discrete choices of a user, or None for a continuous action.
        dtype: the type of the actions that `judge` gets.
    """

    choices: int | None
    dtype: ClassVar[type]

    @abstractmethod
    def space(self, num_users: int) -> spaces.Space:
        """The space of one env's action."""

    @abstractmethod
    def checked(self, actions: Any, name: str, shape: tuple[int, ...] | None) -> np.ndarray:
        """Validate the actions, and return a copy in the form that `judge` gets.

        Invalid actions raise a ValueError, whose message calls them `name`.
        """

    @abstractmethod
    def random(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Actions of this shape, drawn uniformly from the space."""

    def count(self, num_users: int) -> int | None:
        """The number of joint actions of all users, or None if it is infinite or exceeds 2^62."""
        return None

    def numbered(self, numbers: Any, num_users: int) -> np.ndarray:
        """The joint actions (..., K) with the indices `numbers`, from 0 to `count` - 1."""
        raise ValueError(f"Actions of the kind {type(self).__name__} cannot be numbered")

    @abstractmethod
    def user_space(self) -> spaces.Space:
        """The space of one user's action, for the multi-agent env."""

    @abstractmethod
    def user_action(self, action: Any, agent: str) -> int | float:
        """One agent's action as a Python number, or a ValueError that names the agent."""

    @abstractmethod
    def users_per_choice(self, actions: np.ndarray) -> np.ndarray:
        """For actions (..., K), how many users made each choice other than 0."""

    def score_space(self, num_users: int) -> spaces.Box:
        """A `Box` of real scores that encode an action, for continuous learners such as SAC."""
        return spaces.Box(-1.0, 1.0, (num_users,), np.float32)

    def of_scores(self, scores: Any, num_users: int) -> np.ndarray:
        """Convert scores from `score_space` to the actions (..., K) that they encode."""
        array = np.asarray(as_array(scores))
        if array.dtype.kind not in "biuf" or np.isnan(array).any():
            raise ValueError(
                f"action must contain real scores and no NaN, got {reprlib.repr(scores)}"
            )
        return array


@dataclass(frozen=True)
class Choices(ActionKind):
    """Each user picks a whole number from 0 to `choices` - 1. The space is `MultiDiscrete`.

    Args:
        choices: the number of choices. Choice 0 should mean that the user does not offload.
    """

    choices: int
    dtype: ClassVar[type] = np.int64
    _noun: ClassVar[str] = "choice"

    def __post_init__(self) -> None:
        object.__setattr__(self, "choices", whole_number("choices", self.choices, 1, 2**62))

    def space(self, num_users: int) -> spaces.Space:
        return spaces.MultiDiscrete(np.full(num_users, self.choices))

    def checked(self, actions: Any, name: str, shape: tuple[int, ...] | None) -> np.ndarray:
        return as_placement(actions, name, self.choices - 1, shape, self._noun)

    def random(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.integers(self.choices, size=shape)

    def count(self, num_users: int) -> int | None:
        fits = num_users * math.log2(self.choices) <= 62
        return self.choices**num_users if fits else None

    def numbered(self, numbers: Any, num_users: int) -> np.ndarray:
        digits = np.asarray(numbers, np.int64)[..., None] // self._digit_values(num_users)
        return digits % self.choices

    def number_of(self, action: np.ndarray) -> int:
        """The index of one joint action, in which user i's choice is digit i in base `choices`."""
        return int(action @ self._digit_values(len(action)))

    def _digit_values(self, num_users: int) -> np.ndarray:
        return self.choices ** np.arange(num_users)

    def user_space(self) -> spaces.Space:
        return spaces.Discrete(self.choices)

    def user_action(self, action: Any, agent: str) -> int:
        array = np.asarray(action)
        is_number = array.size == 1 and array.dtype.kind in "biuf"
        if not is_number or array.item() not in range(self.choices):
            raise ValueError(
                f"the action of {agent} must be one whole number from 0 to {self.choices - 1}, "
                f"got {reprlib.repr(action)}"
            )
        return int(array.item())

    def users_per_choice(self, actions: np.ndarray) -> np.ndarray:
        return (actions[..., None] == np.arange(1, self.choices)).sum(axis=-2)

    def score_space(self, num_users: int) -> spaces.Box:
        return super().score_space(num_users * self.choices)

    def of_scores(self, scores: Any, num_users: int) -> np.ndarray:
        array, size = super().of_scores(scores, num_users), num_users * self.choices
        if array.shape[-1:] != (size,):
            raise ValueError(
                f"action must have shape {(size,)}, a score for each of the {self.choices} "
                f"choices of {num_users} users, got {array.shape}"
            )
        return array.reshape(*array.shape[:-1], num_users, self.choices).argmax(-1)


@dataclass(frozen=True)
class YesOrNo(Choices):
    """Each user offloads or does not. The space is `MultiBinary`, and `judge` gets booleans."""

    choices: int = field(default=2, init=False, repr=False)
    dtype: ClassVar[type] = np.bool_
    checked = staticmethod(as_schedule)  # type: ignore[assignment]  # saves a call in each step

    def space(self, num_users: int) -> spaces.Space:
        return spaces.MultiBinary(num_users)

    def random(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.random(shape) < 0.5

    def numbered(self, numbers: Any, num_users: int) -> np.ndarray:
        return schedules_of_numbers(numbers, num_users)

    def score_space(self, num_users: int) -> spaces.Box:
        return ActionKind.score_space(self, num_users)

    def of_scores(self, scores: Any, num_users: int) -> np.ndarray:
        return ActionKind.of_scores(self, scores, num_users) > 0


@dataclass(frozen=True)
class Servers(Choices):
    """Each user picks 0 for no server, or a server from 1 to the env's `num_servers`."""

    choices: int = field(default=2, init=False)
    _noun: ClassVar[str] = "server"

    @classmethod
    def among(cls, num_servers: int) -> "Servers":
        """Return the `Servers` action of an env with `num_servers` servers."""
        kind = cls()
        object.__setattr__(kind, "choices", 1 + num_servers)
        return kind


@dataclass(frozen=True)
class Shares(ActionKind):
    """Each user picks a continuous share from 0 to 1, such as its offloading ratio.

    The space is `Box(-1, 1, (K,))`, and actions outside it are clipped. `judge` gets
    max(action, 0) as float64, so a policy that ends in a tanh reaches exactly 0 easily.
    """

    choices: None = field(default=None, init=False, repr=False)
    dtype: ClassVar[type] = np.float64

    def space(self, num_users: int) -> spaces.Space:
        return self.score_space(num_users)

    def checked(self, actions: Any, name: str, shape: tuple[int, ...] | None) -> np.ndarray:
        return as_shares(actions, name, shape)

    def random(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.uniform(-1, 1, shape)

    def user_space(self) -> spaces.Space:
        return self.space(1)

    def user_action(self, action: Any, agent: str) -> float:
        share = as_shares(action, f"the action of {agent}")
        if share.size != 1:
            raise ValueError(f"the action of {agent} must be one number, got shape {share.shape}")
        return share.item()

    def users_per_choice(self, actions: np.ndarray) -> np.ndarray:
        return (actions > 0).sum(axis=-1, keepdims=True)

    def score_space(self, num_users: int) -> spaces.Box:
        space = super().score_space(num_users)
        vars(space)[_SHARES_LABEL] = True  # SB3 gives a policy only the spaces, not the env
        return space


def is_space_of_shares(space: spaces.Space) -> bool:
    """Whether `Shares` made this space. Its bounds cannot tell, as `ScoreActions` has the same."""
    return _SHARES_LABEL in vars(space)
