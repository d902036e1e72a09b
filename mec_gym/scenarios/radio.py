"""The radio: path loss, noise and Shannon's rate, and the `cell` scenario's fading links."""

import dataclasses
import math
import numbers
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model.checks import unknown
from ..model.compiled import inner_kernel
from .distributions import Source
from .noise import PLACE, Noise

THERMAL_NOISE_DBM_PER_HZ = -174.0
CELL_ONLY = ("farthest", "fading_coefficient")  # in the network, users move and links are shadowed
MAX_SNR_DB = 200.0  # leaves room for fading and shadowing within float32

_RANGES = {
    "bandwidth": (1.0, 1e12),
    "nearest": (1e-3, 1e8),
    "farthest": (1e-3, 1e8),
    "uplink_power_dbm": (-100.0, 100.0),
    "downlink_power_dbm": (-100.0, 100.0),
    "path_loss_at_1km_db": (0.0, 400.0),
    "path_loss_per_decade_db": (0.0, 200.0),
    "noise_figure_db": (0.0, 100.0),
    "fading_coefficient": (0.0, 1.0),
}


def number_between(name: str, value: Any, low: float, high: float) -> float:
    """`value` as a float. A ValueError names it unless it is a number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a single number, got {reprlib.repr(value)}")
    if not low <= value <= high:  # type: ignore[operator]
        shown = reprlib.repr(value) if isinstance(value, int) else f"{float(value):g}"
        raise ValueError(f"{name} must be between {low:g} and {high:g}, got {shown}")
    return float(value)


def check_distances(nearest: float, farthest: float) -> None:
    """Raise a ValueError if `nearest` is above `farthest`."""
    if nearest > farthest:
        raise ValueError(f"nearest ({nearest:g} m) must not be above farthest ({farthest:g} m)")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Radio:
    """The radio model, which turns a distance into a link rate.

    Use it as in `CELL.replace(radio=Radio(...))`.

    Args:
        bandwidth: in Hz. The noise power is proportional to it.
        nearest: the least distance in metres. No user of a cell is nearer; in the network, a nearer
            one has the link of this distance.
        farthest: the cell's radius in metres. The network does not use it: leave it out there, or
            with a `nearest` above 300 m, give it the same value.
        uplink_power_dbm, downlink_power_dbm: the transmit powers of the user and of the access
            point, in dBm.
        path_loss_at_1km_db: the loss over one kilometre, in dB.
        path_loss_per_decade_db: the further loss at ten times the distance, in dB.
        noise_figure_db: what the receiver adds to the thermal noise of -174 dBm/Hz.
        fading_coefficient: the correlation of the Rayleigh fading from one frame to the next,
            from 0 (drawn anew) to 1 (fixed for the episode). Not for the network.

    Raises:
        ValueError: naming a value that is out of range.
    """

    bandwidth: float = 20e6
    nearest: float = 20.0
    farthest: float = 300.0
    uplink_power_dbm: float = 20.0
    downlink_power_dbm: float = 30.0
    path_loss_at_1km_db: float = 128.1
    path_loss_per_decade_db: float = 37.6
    noise_figure_db: float = 7.0
    fading_coefficient: float = 0.9

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            object.__setattr__(self, name, number_between(name, getattr(self, name), low, high))
        check_distances(self.nearest, self.farthest)
        power = max(self.uplink_power_dbm, self.downlink_power_dbm)
        best = power - self.path_loss_db(self.nearest) - self.noise_dbm
        if best > MAX_SNR_DB:
            raise ValueError(
                f"This radio has a signal-to-noise ratio of {best:.0f} dB at nearest = "
                f"{self.nearest:g} m, and the limit is {MAX_SNR_DB:g} dB. Check its bandwidth, "
                "powers and path loss."
            )

    def replace(self, **changes: float) -> "Radio":
        """A copy with some of the constructor's arguments changed."""
        for name in changes:
            if name not in _RANGES:
                raise unknown("radio setting", name, _RANGES)
        return dataclasses.replace(self, **changes)

    @property
    def noise_dbm(self) -> float:
        """The noise over the whole band, in dBm."""
        return THERMAL_NOISE_DBM_PER_HZ + 10 * math.log10(self.bandwidth) + self.noise_figure_db

    @property
    def least_rate(self) -> float:
        """The lowest link rate in bit/s, which is 0.1 Mbit/s or bandwidth / 10 if that is less."""
        return min(1e5, self.bandwidth / 10)

    def path_loss_db(self, metres: Any) -> Any:
        """The loss in dB over a distance, or over each of an array of them."""
        return self.path_loss_at_1km_db + self.path_loss_per_decade_db * np.log10(metres / 1000)

    def snr(self, power_dbm: float, loss_db: Any) -> Any:
        """The signal-to-noise ratio, as a factor, of `power_dbm` sent through `loss_db`."""
        return 10 ** ((power_dbm - loss_db - self.noise_dbm) / 10)

    def shannon_rate(self, one_plus_snr: np.ndarray) -> np.ndarray:
        """bandwidth * log2(one_plus_snr) in bit/s, and at least `least_rate`."""
        # float32, because NumPy's log is several times as fast in it.
        nats, rate = np.log(one_plus_snr, dtype=np.float32), np.empty(one_plus_snr.shape)
        _scale(nats.ravel(), self.bandwidth / math.log(2), self.least_rate, rate.ravel())
        return rate

    def loss_db(self, power_dbm: float, rate: np.ndarray) -> np.ndarray:
        """The loss in dB through which `power_dbm` gives `rate`. It undoes `shannon_rate`."""
        snr = np.expm1(np.maximum(rate, self.least_rate) * (math.log(2) / self.bandwidth))
        return power_dbm - self.noise_dbm - np.minimum(10 * np.log10(snr), MAX_SNR_DB)


RADIO_NUMBERS = tuple(field.name for field in dataclasses.fields(Radio))


@dataclasses.dataclass(frozen=True)
class CellLink(Source):
    """The "uplink" or "downlink" rate of stationary users. Both links use the same positions."""

    direction: str
    radio: Radio = dataclasses.field(default_factory=Radio)

    def __post_init__(self) -> None:
        if self.direction not in ("uplink", "downlink"):
            raise unknown("direction", self.direction, ["uplink", "downlink"])
        check_radio(self.radio)

    def draw(self, noise: Noise, channel: int, memory: dict[Any, Any]) -> np.ndarray:
        if channel not in memory:
            memory[channel] = self._start(noise.once(), channel)
        mean_snr, gain = memory[channel]
        # float32, because NumPy's log and cos are several times as fast in it.
        uniform, angle = noise.uniform_and_angle(channel)
        log_uniform, cosine = np.log(uniform, out=uniform), np.cos(angle, out=angle)
        one_plus_snr = np.empty_like(angle)
        _fade(self.radio.fading_coefficient, gain, mean_snr, log_uniform, cosine, one_plus_snr)
        return self.radio.shannon_rate(one_plus_snr).reshape(noise.steps, *noise.streams.shape)

    def _start(self, noise: Noise, channel: int) -> tuple[np.ndarray, np.ndarray]:
        radio, metres = self.radio, distances_in_cell(self.radio, noise)
        power_dbm = getattr(radio, f"{self.direction}_power_dbm")
        mean_snr = radio.snr(power_dbm, radio.path_loss_db(metres))
        gain = -np.log(noise.uniform(channel))
        return mean_snr.astype(np.float32).ravel(), gain.astype(np.float32).ravel()


def distances_in_cell(radio: Radio, noise: Noise) -> np.ndarray:
    """Each user's metres from the access point, (1, envs, K). They are fixed for the episode."""
    return np.sqrt(noise.once().uniform(PLACE, radio.nearest**2, radio.farthest**2))


def unused_farthest(nearest: float) -> float:
    """The `farthest` of the network's radio. It has no effect, but cannot be below `nearest`."""
    return max(Radio.farthest, nearest)


def check_radio(radio: Any) -> None:
    """Raise a ValueError unless `radio` is a `Radio`."""
    if not isinstance(radio, Radio):
        raise ValueError(
            f"radio must be a Radio, such as Radio(bandwidth=1e7), got {reprlib.repr(radio)}"
        )


def with_radio(links: Mapping[str, Any], radio: Radio) -> dict[str, CellLink]:
    """Rebuild with `radio` the `links` that use a radio, and return them by field name."""
    check_radio(radio)
    using = {name: link for name, link in links.items() if isinstance(link, CellLink)}
    if not using:
        raise ValueError(
            "radio would have no effect: this scenario's uplink_rate and downlink_rate do not "
            'come from a radio. Start from the scenario "cell", and replace at most one link.'
        )
    before = next(iter(using.values())).radio
    for direction in {"uplink", "downlink"} - {link.direction for link in using.values()}:
        power = f"{direction}_power_dbm"
        if getattr(radio, power) not in (getattr(before, power), getattr(Radio, power)):
            raise ValueError(
                f"The radio's {power} would have no effect: this scenario's {direction}_rate "
                "does not come from the radio"
            )
    return {name: CellLink(link.direction, radio) for name, link in using.items()}


@inner_kernel
def _scale(nats: np.ndarray, rate_per_nat: float, least: float, rate: np.ndarray) -> None:
    for link in range(len(rate)):
        rate[link] = max(nats[link] * rate_per_nat, least)


@inner_kernel
def _fade(
    coefficient: float,
    gain: np.ndarray,
    mean_snr: np.ndarray,
    log_uniform: np.ndarray,
    cosine: np.ndarray,
    one_plus_snr: np.ndarray,
) -> None:
    """Advance the power gain |h|^2 of the process h' = rho h + sqrt(1 - rho^2) n.

    The innovation n has exponential power and uniform phase, so the law of cosines gives |h'|^2
    without the phase of h.
    """
    kept_share = np.float32(coefficient**2)
    zero, one, two = np.float32(0), np.float32(1), np.float32(2)
    for step in range(len(cosine)):
        for link in range(len(gain)):
            kept, fresh = kept_share * gain[link], (kept_share - one) * log_uniform[step, link]
            gain[link] = max(kept + fresh + two * np.sqrt(kept * fresh) * cosine[step, link], zero)
            one_plus_snr[step, link] = one + mean_snr[link] * gain[link]
