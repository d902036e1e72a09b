"""The distributions that a field's values can be drawn from."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.checks import quantities, quantity, quantity_list, unknown
from .noise import Noise


class Shared:
    """Data that never changes and may be large, so that copies of an env share it."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Shared":
        return self


class Source(ABC):
    """Something that draws a field's values: a distribution, a radio link or a trace."""

    @abstractmethod
    def draw(self, noise: Noise, channel: int, memory: dict[Any, Any]) -> np.ndarray:
        """Values of shape (steps, envs, users). `memory` lasts for the episode."""


@dataclass(frozen=True)
class Distribution(Source):
    """Independent draws for each user.

    `redraw` is "frame" or "episode". With None, the env decides, and most envs draw in every frame.
    The queue env keeps service_rate, output_ratio and weight for the episode. The network draws
    those three anew with each job, and everything else once per episode.
    """

    redraw: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.redraw not in (None, "frame", "episode"):
            raise unknown("redraw", self.redraw, ["frame", "episode"])
        self._check()

    @abstractmethod
    def _check(self) -> None: ...

    @property
    def can_be_zero(self) -> bool:
        """Whether a draw can be exactly 0."""
        return False

    @property
    def sizes(self) -> Sequence[float]:
        """The parameters that show the magnitude of the draws, for checks of units and limits."""
        return ()

    @property
    def support(self) -> tuple[float, float]:
        """The smallest and the largest possible draw."""
        return 0.0, math.inf


@dataclass(frozen=True)
class Uniform(Distribution):
    """A uniform distribution between two values.

    Args:
        low, high: the bounds, in the field's SI unit. Neither is negative.
        redraw: "frame" for a new draw in every frame, "episode" for one draw per episode, or None
            to leave it to the env.
    """

    low: float
    high: float

    def _check(self) -> None:
        if quantity("low", self.low) > quantity("high", self.high):
            raise ValueError(f"low ({self.low:g}) must not be above high ({self.high:g})")

    @property
    def can_be_zero(self) -> bool:
        return self.high == 0

    @property
    def sizes(self) -> Sequence[float]:
        return self.low, self.high

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def draw(self, noise: Noise, channel: int, memory: dict[Any, Any]) -> np.ndarray:
        return noise.uniform(channel, float(self.low), float(self.high))


@dataclass(frozen=True)
class LogUniform(Uniform):
    """A log-uniform distribution, in which 1 to 10 is as likely as 10 to 100.

    Args:
        low, high: the bounds, in the field's SI unit. Both are above 0.
        redraw: "frame", "episode" or None, as for `Uniform`.
    """

    def _check(self) -> None:
        quantity("low", self.low, positive=True)
        super()._check()

    def draw(self, noise: Noise, channel: int, memory: dict[Any, Any]) -> np.ndarray:
        logarithms = noise.uniform(channel, math.log(self.low), math.log(self.high))
        return np.exp(logarithms, out=logarithms)


@dataclass(frozen=True)
class Normal(Distribution):
    """A normal distribution, truncated to positive values.

    Args:
        mean, std: its mean and standard deviation before truncation, in the field's SI unit.
        redraw: "frame", "episode" or None, as for `Uniform`.
    """

    mean: float
    std: float

    def _check(self) -> None:
        quantity("mean", self.mean)
        quantity("std", self.std, positive=True)

    @property
    def sizes(self) -> Sequence[float]:
        return (self.mean or self.std,)

    def draw(self, noise: Noise, channel: int, memory: dict[Any, Any]) -> np.ndarray:
        from scipy.special import ndtr, ndtri  # SciPy is slow to import

        deviations = -ndtri(noise.uniform(channel, 0.0, float(ndtr(self.mean / self.std))))
        return np.maximum(self.mean + self.std * deviations, np.finfo(float).tiny)


@dataclass(frozen=True)
class Exponential(Distribution):
    """An exponential distribution.

    Args:
        mean: in the field's SI unit, and above 0.
        redraw: "frame", "episode" or None, as for `Uniform`.
    """

    mean: float

    def _check(self) -> None:
        quantity("mean", self.mean, positive=True)

    @property
    def sizes(self) -> Sequence[float]:
        return (self.mean,)

    def draw(self, noise: Noise, channel: int, memory: dict[Any, Any]) -> np.ndarray:
        return -self.mean * np.log(noise.uniform(channel))


@dataclass(frozen=True)
class Choice(Distribution):
    """A discrete distribution that draws each of `values` with equal probability.

    Args:
        values: a list of numbers in the field's SI unit. Repeat one to make it more likely.
        redraw: "frame", "episode" or None, as for `Uniform`.
    """

    values: Sequence[float]

    def _check(self) -> None:
        quantity_list("values", self.values)

    @property
    def can_be_zero(self) -> bool:
        return min(self.values) == 0

    @property
    def sizes(self) -> Sequence[float]:
        return self.values

    @property
    def support(self) -> tuple[float, float]:
        return min(self.values), max(self.values)

    def draw(self, noise: Noise, channel: int, memory: dict[Any, Any]) -> np.ndarray:
        picks = noise.uniform(channel, 0.0, float(len(self.values))).astype(np.intp)
        return quantities("values", self.values).take(picks, mode="clip")


# By their names in scenario files and in JSON.
DISTRIBUTIONS: dict[str, type[Distribution]] = {
    "uniform": Uniform,
    "log-uniform": LogUniform,
    "normal": Normal,
    "exponential": Exponential,
    "choice": Choice,
}
