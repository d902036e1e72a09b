"""What wrappers make of the env's observations and actions, in a form that scoring can replay."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gymnasium import spaces

from ..envs.wrappers import schedules_of_scores
from ..model.allocation import schedules_of_numbers
from ..problems import EnvConfig


@dataclass(frozen=True)
class Reshape:
    """The same numbers in another shape. None is the env's shape per user, at any K."""

    shape: tuple[int, ...] | None
    dtype: str = "float32"

    def __call__(self, batch: np.ndarray, config: EnvConfig) -> np.ndarray:
        shape = self.shape or config.problem.observation_shape(config)
        if -1 not in shape and np.prod(shape) != batch[0].size:
            raise ValueError(
                f"A wrapper gives observations the shape {shape}, which does not fit this env with "
                f"{config.num_users} users"
            )
        return batch.reshape(len(batch), *shape).astype(self.dtype, copy=False)


@dataclass(frozen=True)
class Normalise:
    """`VecNormalize`, with its statistics as they stood when scoring began."""

    mean: tuple[float, ...]
    deviation: tuple[float, ...]
    clip: float
    count: float = field(compare=False)  # of the observations behind the statistics


@dataclass(frozen=True)
class Stack:
    """The last observations side by side, the newest last.

    Attributes:
        axis: of one observation, along which they are joined. None adds a first axis.
        padding: what stands for those before an episode's first. None repeats the first.
    """

    frames: int
    axis: int | None
    padding: tuple[float, ...] | None = (0.0,)


Change = Reshape | Normalise | Stack


@dataclass(frozen=True)
class Interface:
    """What a wrapped env shows and takes.

    Attributes:
        changes: to the observation, the innermost first.
        action_space: the outermost one, or None for the env's own.
    """

    changes: tuple[Change, ...] = ()
    action_space: spaces.Space | None = None

    @property
    def normalises(self) -> bool:
        """Whether a `VecNormalize` scales the observations."""
        return any(isinstance(change, Normalise) for change in self.changes)

    @property
    def only_reshapes(self) -> bool:
        """Whether the numbers shown are the env's own."""
        return all(isinstance(change, Reshape) for change in self.changes)

    def observation_space(self, config: EnvConfig, own: spaces.Box) -> spaces.Box:
        """The bounds that Gymnasium and SB3 would give an env with `own` bounds, once wrapped."""
        bounds = np.stack([own.low, own.high])
        for change in self.changes:
            if isinstance(change, Reshape):
                bounds = change(bounds, config)
            elif isinstance(change, Stack) and change.axis is None:
                bounds = bounds[:, None].repeat(change.frames, 1)
            elif isinstance(change, Stack):
                bounds = bounds.repeat(change.frames, 1 if change.axis == 0 else -1)
            elif isinstance(change, Normalise) and len(change.mean) != bounds[0].size:
                raise ValueError(
                    f"VecNormalize has statistics for {len(change.mean)} numbers, but this env "
                    f"with {config.num_users} users gives {bounds[0].size}. They belong to one "
                    "size of env, so train without VecNormalize to score at others."
                )
        return spaces.Box(bounds[0], bounds[1], dtype=bounds.dtype.type)


class Viewer:
    """Shows consecutive batches of flat observations as an interface would."""

    def __init__(
        self, interface: Interface, config: EnvConfig, own: spaces.Box | None = None
    ) -> None:
        own = own or config.problem.observation_space(config)
        self.space = interface.observation_space(config, own)
        self._changes, self._config = interface.changes, config
        self._statistics = {
            place: (np.array(change.mean), np.array(change.deviation))
            for place, change in enumerate(interface.changes)
            if isinstance(change, Normalise)
        }
        self._stacks: dict[int, list[np.ndarray]] = {}

    def reset(self) -> None:
        """Start new episodes."""
        self._stacks.clear()

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        for place, change in enumerate(self._changes):
            if isinstance(change, Reshape):
                batch = change(batch, self._config)
            elif isinstance(change, Stack):
                batch = self._stacked(place, change, batch)
            else:
                mean, deviation = self._statistics[place]
                scaled = (batch.reshape(len(batch), -1) - mean) / deviation
                clipped = scaled.clip(-change.clip, change.clip)
                batch = clipped.astype(np.float32).reshape(batch.shape)
        return batch

    def _stacked(self, place: int, stack: Stack, batch: np.ndarray) -> np.ndarray:
        if place not in self._stacks:
            before = batch.copy()
            if stack.padding is not None:
                before.reshape(len(batch), -1)[:] = stack.padding
            self._stacks[place] = [before] * stack.frames
        frames = self._stacks[place] = [*self._stacks[place][1:], batch]
        if stack.axis is None:
            return np.stack(frames, 1)
        return np.concatenate(frames, 1 if stack.axis == 0 else -1)


def own_actions(actions: Any, space: spaces.Space | None, num_users: int) -> Any:
    """The env's own actions, from those in the space of one of our wrappers."""
    if isinstance(space, spaces.Discrete):
        return schedules_of_numbers(actions, num_users)
    return schedules_of_scores(actions) if isinstance(space, spaces.Box) else actions


def action_space_like(space: spaces.Space, config: EnvConfig) -> spaces.Space | None:
    """The space of that kind for this env, as its wrappers give it, or None if there is none."""
    users, choices = config.num_users, config.problem.choices(config)
    own = config.problem.action_space(config)
    if isinstance(space, spaces.MultiDiscrete):
        return spaces.MultiDiscrete([choices] * users)
    if not isinstance(own, spaces.MultiBinary):
        return None
    if isinstance(space, spaces.Discrete):
        return spaces.Discrete(2**users) if users < 63 else None
    if isinstance(space, spaces.Box):
        # Any bounds around 0 will do for scores, as in the space that ClipAction gives.
        around_0 = space.shape == (users,) and (space.low < 0).all() and (space.high > 0).all()
        return space if around_0 else spaces.Box(-1.0, 1.0, (users,), np.float32)
    return own if isinstance(space, spaces.MultiBinary) else None
