"""The radio of the `cell` scenario: path loss and correlated Rayleigh fading."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.compiled import inner_kernel
from .distributions import Source
from .noise import PLACE, Noise

BANDWIDTH = 20e6  # Hz
NEAREST, FARTHEST = 20.0, 300.0  # m
NOISE_DBM = -174.0 + 10 * math.log10(BANDWIDTH) + 7.0  # with a noise figure of 7 dB
FADING_COEFFICIENT = 0.9
LEAST_RATE = 1e5  # bit/s


@dataclass(frozen=True)
class CellLink(Source):
    """The Shannon rate of one direction. Both directions see the same user positions."""

    power_dbm: float

    def draw(self, noise: Noise, channel: int, memory: dict[Any, Any]) -> np.ndarray:
        if channel not in memory:
            memory[channel] = self._start(noise.once(), channel)
        mean_snr, gain = memory[channel]
        # float32, because NumPy's log and cos are several times as fast in it.
        uniform, angle = noise.uniform_and_angle(channel)
        one_plus_snr = np.empty_like(angle)
        _fade(gain, mean_snr, np.log(uniform, out=uniform), np.cos(angle, out=angle), one_plus_snr)
        rate = np.empty((noise.steps, *noise.streams.shape))
        _shannon_rate(np.log(one_plus_snr, out=one_plus_snr).ravel(), rate.ravel())
        return rate

    def _start(self, noise: Noise, channel: int) -> tuple[np.ndarray, np.ndarray]:
        kilometres = np.sqrt(noise.uniform(PLACE, NEAREST**2, FARTHEST**2)) / 1000
        path_loss_db = 128.1 + 37.6 * np.log10(kilometres)
        mean_snr = 10 ** ((self.power_dbm - path_loss_db - NOISE_DBM) / 10)
        gain = -np.log(noise.uniform(channel))
        return mean_snr.astype(np.float32).ravel(), gain.astype(np.float32).ravel()


@inner_kernel
def _shannon_rate(nats: np.ndarray, rate: np.ndarray) -> None:
    for link in range(len(rate)):
        rate[link] = max(nats[link] * (BANDWIDTH / math.log(2)), LEAST_RATE)


@inner_kernel
def _fade(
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
    kept_share = np.float32(FADING_COEFFICIENT**2)
    zero, one, two = np.float32(0), np.float32(1), np.float32(2)
    for step in range(len(cosine)):
        for link in range(len(gain)):
            kept, fresh = kept_share * gain[link], (kept_share - one) * log_uniform[step, link]
            gain[link] = max(kept + fresh + two * np.sqrt(kept * fresh) * cosine[step, link], zero)
            one_plus_snr[step, link] = one + mean_snr[link] * gain[link]
