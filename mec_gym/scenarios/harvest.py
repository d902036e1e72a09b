"""The frames of the wireless-powered problem: its weights, and gains that are drawn or replayed."""

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files.gains import read_gain_matrix
from ..model.checks import quantities, quantity_list
from .distributions import Distribution, Exponential, Shared, Source
from .fields import KNOWN_FIELDS, Field
from .noise import Noise
from .radio import check_distances
from .scenario import NOT_USED, Scenario

# The free-space path loss of Huang, Bi and Zhang.
ANTENNA_GAIN, CARRIER_HZ, PATH_LOSS_EXPONENT = 3.0, 915e6, 2.8
_WAVELENGTH = 3e8 / CARRIER_HZ
_RAYLEIGH_POWER = Exponential(1.0)


@dataclasses.dataclass(frozen=True)
class Alternating(Source):
    """The users take these values in turn."""

    values: Sequence[float]

    def __post_init__(self) -> None:
        quantity_list("values", self.values)

    def draw(self, noise: Noise, channel: int, memory: dict[Any, Any]) -> np.ndarray:
        return np.resize(np.asarray(self.values, float), noise.streams.shape[1])


@dataclasses.dataclass(frozen=True)
class FadingGain(Distribution):
    """Path loss times Rayleigh fading, for users evenly spaced from `nearest` to `farthest` m."""

    nearest: float = 2.5
    farthest: float = 5.2

    def _check(self) -> None:
        check_distances(self.nearest, self.farthest)

    def draw(self, noise: Noise, channel: int, memory: dict[Any, Any]) -> np.ndarray:
        metres = np.linspace(self.nearest, self.farthest, noise.streams.shape[1])
        mean = ANTENNA_GAIN * (_WAVELENGTH / (4 * math.pi * metres)) ** PATH_LOSS_EXPONENT
        return mean * _RAYLEIGH_POWER.draw(noise, channel, memory)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ReplayedGains(Distribution, Shared):
    """Replays the rows of `gains` (frames, K) in order, and starts again after the last."""

    gains: np.ndarray

    __eq__ = object.__eq__  # the inherited method would compare only `redraw`
    __hash__ = object.__hash__

    def _check(self) -> None:
        gains = quantities("gains", self.gains)
        if gains.ndim != 2 or not gains.size:
            raise ValueError("gains must have a row for each frame and a column for each user")
        object.__setattr__(self, "gains", gains)

    @property
    def num_frames(self) -> int:
        """The number of rows."""
        return self.gains.shape[0]

    @property
    def num_users(self) -> int:
        """The number of columns."""
        return self.gains.shape[1]

    def draw(self, noise: Noise, channel: int, memory: dict[Any, Any]) -> np.ndarray:
        assert noise.first_frames is not None
        first_rows = (noise.first_frames % np.uint64(self.num_frames)).astype(np.int64)
        steps = noise.first_step + np.arange(noise.steps)
        return self.gains[(first_rows + steps[:, None]) % self.num_frames]

    def __repr__(self) -> str:
        return f"ReplayedGains({self.num_frames:,} frames of {self.num_users:,} users)"


CHANNEL_GAIN = Field(
    "channel_gain",
    FadingGain(),
    most=1,
    help="The power gain of each user's channel (h), as a ratio and not in dB.",
    symbol="h",
    meaning="power gain of a channel",
)
KNOWN_FIELDS.setdefault(CHANNEL_GAIN.name, CHANNEL_GAIN)

HARVEST = Scenario(
    uplink_rate=NOT_USED,
    downlink_rate=NOT_USED,
    output_ratio=NOT_USED,
    service_rate=NOT_USED,
    weight=Alternating((1.0, 1.5)),
    cycles_per_bit=100,
)


def read_gains(
    path: str | os.PathLike[str], variable: str | None = None, *, num_users: int | None = None
) -> Scenario:
    """A scenario for `MecHarvest-v0` that replays the channel gains in a file.

    The file has a row for each frame and a column for each user, and so sets `num_users`. With the
    seed s, the first episode starts at row s * `episode_length`, and each further episode continues
    where the previous one ended. After the last row comes the first.

    Args:
        path: a MATLAB file (.mat), or a table such as CSV or .xlsx, with at most 10,000,000 gains.
            They are power ratios from 0 to 1, and not in dB.
        variable: the matrix in a MATLAB file. The default is DROO's "input_h".
        num_users: the number of columns to expect. Without it, a matrix of over 30 columns that
            has fewer rows is refused, because it is probably transposed.

    Raises:
        ValueError: naming what is wrong in the file.
    """
    gains = ReplayedGains(read_gain_matrix(Path(path), variable, num_users))
    return HARVEST.replace(own={CHANNEL_GAIN.name: gains}, num_users=gains.num_users)
