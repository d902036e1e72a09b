"""The options of `reset`, with which a user gives parts of an episode instead of drawing them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..model.checks import unknown
from ..model.frame import Frame, server_of
from ..problems import EnvConfig, Problem


class Start(NamedTuple):
    """The options of `reset`, after they were checked.

    Attributes:
        frame: the first frame of every env, a batch with one for each, or None.
        fields: the fields that are given for the whole episode, each of shape (envs, steps, ...).
    """

    frame: Frame | None
    fields: dict[str, np.ndarray]

    def of_envs(self, envs: slice, frame_shape: tuple[int, ...]) -> "Start":
        """The options for this slice of a batch of envs."""
        frame = self.frame
        if frame is not None and frame.shape != frame_shape:
            frame = frame[envs]
        return Start(frame, {name: values[envs] for name, values in self.fields.items()})


def option_names(problem: Problem) -> tuple[str, ...]:
    """The options that `reset` knows on this problem."""
    return ("frame", *problem.further_reset_options)


def read_options(config: EnvConfig, num_envs: int, options: Any) -> Start | None:
    """The options after their checks, or None if there are none. An unknown one is refused."""
    known = option_names(config.problem)
    for name in options or {}:
        if name not in known:
            raise unknown("reset option", name, known)
    given = {name: value for name, value in (options or {}).items() if value is not None}
    if not given:
        return None
    if (frame := given.pop("frame", None)) is not None:
        _check_frame(config, num_envs, frame)
    return Start(frame, config.problem.fields_from_options(config, num_envs, given))


def _check_frame(config: EnvConfig, num_envs: int, frame: Any) -> None:
    """Refuse what cannot be the first frame of every env, or a batch with one for each."""
    if not isinstance(frame, Frame):
        raise ValueError(f"options['frame'] must be a Frame, got {type(frame).__name__}")
    shape = config.problem.frame_shape(config)
    if frame.shape not in (shape, (num_envs, *shape)):
        raise ValueError(
            f"options['frame'] has shape {frame.shape}, but this is {num_envs} env(s) with "
            f"num_users={config.num_users}, whose frames have shape {shape}"
        )
    config.server.check_includes(server_of(frame), "options['frame']")
    config.problem.check_start_frame(config, frame)


def steps_of(fields: Mapping[str, np.ndarray], first: int, count: int) -> dict[str, np.ndarray]:
    """`Start.fields` at `count` steps, as (steps, envs, ...). Later steps repeat the last."""
    steps = np.arange(first, first + count)
    return {name: x.take(steps, axis=1, mode="clip").swapaxes(0, 1) for name, x in fields.items()}
