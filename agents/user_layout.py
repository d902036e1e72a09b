"""Where each user's features lie in what a Stable-Baselines3 policy is given."""

import math
from dataclasses import dataclass

from gymnasium import spaces
from torch import Tensor

from ..model.checks import whole_number
from ..problems import PROBLEMS, Problem, is_replaceable_problem
from ..problems.actions import is_space_of_shares
from ..problems.features import Features, features_text, label_of


class UnknownObservationWarning(UserWarning):
    """A set policy's input is none of the envs' observations, so it may mix up users' features."""


@dataclass(frozen=True)
class UserLayout:
    """How to cut a flat input into users.

    Attributes:
        choices: the number of actions of one user, or None if it picks an offloading ratio.
        servers: the number of servers that a user picks among, with features for each. Otherwise 0.
        width: the number of features of a user, or of a user and a server, in all frames together.
        frames: how many whole observations lie one after the other.
        features: the features of one frame, or () if the input is none of the envs' observations.
    """

    choices: int | None
    servers: int
    width: int
    frames: int
    features: Features

    def describe(self) -> str:
        """A user's features, for a message."""
        return f"{self.width} features per user ({features_text(self.features) or 'of a wrapper'})"

    def by_user(self, inputs: Tensor) -> Tensor:
        """Inputs (batch, n), reordered so that each user's frames lie together, the newest last."""
        if self.frames == 1:
            return inputs
        stack = inputs.unflatten(1, (self.frames, -1, self.width // self.frames))
        return stack.transpose(1, 2).flatten(1)


def read_layout(
    observation_space: spaces.Space, action_space: spaces.Space, size: int, frames: int
) -> UserLayout:
    """The layout of inputs of `size` numbers that stack `frames` observations, or a ValueError."""
    frames = whole_number("frames", frames, 1, 10_000)
    users, choices = users_and_choices(action_space)
    shape = observation_space.shape or ()
    label = label_of(observation_space) if frames == 1 and math.prod(shape) == size else None
    servers = choices - 1 if choices else 1  # a choice for each server, and one for none
    picks_server = label[1] if label else servers > 1
    per_user = servers if picks_server else 1
    places = users * per_user
    is_scores = isinstance(action_space, spaces.Box) and choices
    if is_scores and label and size != users * len(label[0]):
        raise ValueError(
            "SetPolicy makes one choice for each user, and no score for each choice. Leave out "
            'ScoreActions, or use "MlpPolicy".'
        )
    if size % (places * frames):
        at_servers = f" at {per_user} servers" if picks_server else ""
        in_frames = f" in {frames} frames" if frames > 1 else ""
        raise ValueError(
            f"SetPolicy cannot share an input of {size} numbers evenly among {users} users"
            f"{at_servers}{in_frames}. Give each user the same features, and repeat the global "
            "features for each user."
        )
    users_first = len(shape) > 1 and shape[0] == users and shape[-1] * places == size
    if users_first and frames == users > 1:
        raise ValueError(
            f"With {frames} frames of {users} users, an observation of shape {shape} could start "
            "with either. Stack flat observations with VecFrameStack."
        )
    width = size // places
    features = label[0] if label else ()
    problem = None if label else _known_by_bounds(observation_space, size, width // frames, frames)
    if problem:
        features, picks_server = problem.features, picks_server or "num_servers" in problem.axes
    return UserLayout(
        choices, per_user if picks_server else 0, width, 1 if users_first else frames, features
    )


def users_and_choices(space: spaces.Space) -> tuple[int, int | None]:
    """How many users an action space has, and their choices (None for ratios), or a ValueError."""
    if space.shape and len(space.shape) == 1:
        if is_space_of_shares(space):
            return space.shape[0], None
        if isinstance(space, spaces.MultiBinary):
            return space.shape[0], 2
        if isinstance(space, spaces.MultiDiscrete):
            if len(set(space.nvec)) == 1 and space.nvec[0] > 1 and not space.start.any():
                return space.shape[0], int(space.nvec[0])
        elif isinstance(space, spaces.Box) and (space.low <= 0).all() and (space.high >= 1).all():
            return space.shape[0], 2  # as scores, 0 and 1 mean no and yes
    raise ValueError(
        "SetPolicy makes one choice for each user, so it needs the env's own action space or that "
        f"of MultiDiscreteActions, but got {space}. Leave out DiscreteActions or whichever "
        'wrapper changes the actions, or use "MlpPolicy".'
    )


def _known_by_bounds(space: spaces.Space, size: int, width: int, frames: int) -> Problem | None:
    """A problem whose observations have the bounds of `space`.

    Behind `VecFrameStack`, or in a file saved by an earlier release, the space has no label, so
    only its bounds can identify the problem.
    """
    if isinstance(space, spaces.Box) and space.low.size == size:
        # VecFrameStack repeats each bound in place, although it stacks whole observations.
        readings = space.low.reshape(-1, width), space.low.ravel()[::frames].reshape(-1, width)
        for problem in PROBLEMS.values():
            # Unless it is stacked, such a problem has a label. So this is a wrapper's observation.
            if frames == 1 and is_replaceable_problem(problem):
                continue
            low = [feature.bounds[0] for feature in problem.features]
            if len(low) == width and any((each == low).all() for each in readings):
                return problem
    return None
