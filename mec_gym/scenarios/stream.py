"""Draw a scenario's frames in blocks, for a batch of envs whose episodes start together."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from ..files.plausible import warn_if_implausible
from ..model.frame import SHARED_FIELDS, Frame, server_of
from ..model.sharing import ServerModel
from .distributions import Distribution, Source
from .noise import Noise
from .scenario import SCENARIO_FIELDS, Sampler, Scenario


class Stream(Protocol):
    """Draws a problem's fields for a batch of envs, a block of frames at a time."""

    def start(self, noise: Noise) -> None:
        """Begin an episode in each env."""

    def draw(self, noise: Noise) -> dict[str, np.ndarray]:
        """The fields of the next `noise.steps` frames."""


class ScenarioStream:
    """Draws the `fields` of a `Scenario`. Those in `kept` default to one draw per episode."""

    def __init__(
        self, scenario: Scenario, fields: tuple[str, ...], kept: tuple[str, ...], problem: str
    ) -> None:
        self._values: dict[str, Any] = {name: getattr(scenario, name, None) for name in fields}
        self._kept_by_default = kept
        missing = [name for name, value in self._values.items() if value is None]
        if missing:
            raise ValueError(f"The {problem} problem needs a scenario with {', '.join(missing)}")

    def start(self, noise: Noise) -> None:
        self._memory: dict[Any, Any] = {}
        self._kept = {}
        for name, value in self._values.items():
            if not isinstance(value, Source):
                self._kept[name] = np.asarray(value)
            elif isinstance(value, Distribution):
                default = "episode" if name in self._kept_by_default else "frame"
                if (value.redraw or default) == "episode":
                    self._kept[name] = self._draw_field(name, noise)

    def draw(self, noise: Noise) -> dict[str, np.ndarray]:
        """Fields that broadcast to (steps, envs, users), or (steps, envs) if users share them."""
        return {
            name: self._kept[name] if name in self._kept else self._draw_field(name, noise)
            for name in self._values
        }

    def _draw_field(self, name: str, noise: Noise) -> np.ndarray:
        source, channel = self._values[name], SCENARIO_FIELDS.index(name)
        if name in SHARED_FIELDS:
            return source.draw(noise.per_frame(), channel, self._memory)[..., 0]
        return source.draw(noise, channel, self._memory)


class SamplerStream:
    """Frames of a user's own `Sampler`. Each env has its own copy of it and its own generator.

    The frames must have `fields`. A field in `defaults` may be left out, and `overrides` replace
    the values of both kinds. A field in `optional` is passed on if the frames have it. `per_frame`
    is as in `Frame.fields_as`. `server` is the env's server model.
    """

    def __init__(
        self,
        sampler: Sampler,
        fields: tuple[str, ...],
        overrides: Mapping[str, Any],
        problem: str,
        defaults: Mapping[str, np.ndarray],
        optional: Sequence[str],
        per_frame: Mapping[str, bool],
        server: ServerModel,
    ) -> None:
        self._optional, self._per_frame, self._server = optional, per_frame, server
        self._original, self._names, self._defaults = sampler, fields, dict(defaults)
        self._overrides, self._problem = overrides, problem
        self._has_drawn = False

    def start(self, noise: Noise) -> None:
        self._num_users = noise.streams.shape[1]
        self._rngs = [np.random.default_rng(int(key)) for key in noise.streams[:, 0]]
        # Fresh copies, so that frames depend on the seed alone and not on earlier episodes.
        self._samplers = [copy.deepcopy(self._original) for _ in self._rngs]
        for sampler, rng in zip(self._samplers, self._rngs, strict=True):
            if hasattr(sampler, "reset"):
                sampler.reset(rng, self._num_users)

    def draw(self, noise: Noise) -> dict[str, np.ndarray]:
        envs = range(len(self._rngs))
        frames = [[self._sample(env) for env in envs] for _ in range(noise.steps)]
        fields = {
            name: np.array([[frame[name] for frame in step] for step in frames])
            for name in (*self._names, *self._defaults, *self._given_in(frames))
        }
        if not self._has_drawn:
            self._has_drawn = True
            for name in (name for name in self._names if name not in self._overrides):
                warn_if_implausible(name, fields[name])
        return fields | {name: np.asarray(value) for name, value in self._overrides.items()}

    def _given_in(self, frames: list[list[dict[str, np.ndarray]]]) -> list[str]:
        """The optional fields that these frames have."""
        given = []
        for name in self._optional:
            has_it = {name in frame for step in frames for frame in step}
            if len(has_it) > 1:
                sampler = type(self._original).__name__
                raise ValueError(f"{sampler}.sample must give {name} in every frame, or in none")
            if True in has_it:
                given.append(name)
        return given

    def _sample(self, env: int) -> dict[str, np.ndarray]:
        frame = self._samplers[env].sample(self._rngs[env], self._num_users)
        if not isinstance(frame, Frame) or frame.shape != (self._num_users,):
            got = f"shape {frame.shape}" if isinstance(frame, Frame) else type(frame).__name__
            raise ValueError(
                f"{type(self._original).__name__}.sample must return a Frame of "
                f"{self._num_users} users (num_users), got {got}"
            )
        self._server.check_includes(server_of(frame), "The sampler's frame")
        frame.require(self._names, self._problem)
        return self._defaults | frame.fields_as(self._per_frame)
