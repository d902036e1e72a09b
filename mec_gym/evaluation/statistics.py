"""Means with 95% bootstrap intervals.

Frames within an episode are correlated, so the bootstrap resamples whole episodes.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

_RESAMPLES = 2000


class Estimate(NamedTuple):
    """NaN where there is no data, and NaN ends where there is only one episode."""

    mean: float
    low: float
    high: float


class Ratio(NamedTuple):
    """A metric as one numerator and one denominator per episode."""

    numerators: np.ndarray
    denominators: np.ndarray

    def over(self, episodes: np.ndarray | slice = slice(None)) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.numerators[episodes].sum(-1) / self.denominators[episodes].sum(-1)

    def resampled(self) -> np.ndarray:
        """Every ratio gets the same resamples, which pairs them."""
        return np.concatenate([self.over(picks) for picks in _resamples(len(self.numerators))])


def _resamples(episodes: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    for _ in range(_RESAMPLES // 100):
        yield rng.integers(episodes, size=(100, episodes))


def _with_interval(value: np.ndarray, resampled: np.ndarray, episodes: int) -> Estimate:
    if episodes < 2:
        return Estimate(float(value), math.nan, math.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # all NaN
        low, high = np.nanpercentile(resampled, [2.5, 97.5])
    return Estimate(float(value), float(low), float(high))


def estimate(ratio: Ratio) -> Estimate:
    return _with_interval(ratio.over(), ratio.resampled(), len(ratio.numerators))


def paired_difference(ratio: Ratio, reference: Ratio) -> Estimate:
    difference = ratio.resampled() - reference.resampled()
    return _with_interval(ratio.over() - reference.over(), difference, len(ratio.numerators))


def interquartile_mean(runs: Sequence[Ratio]) -> Estimate:
    """Over runs that differ in their seed. The interval resamples both runs and episodes."""
    from scipy.stats import trim_mean  # SciPy is slow to import

    resampled = np.array([run.resampled() for run in runs])
    picks = np.random.default_rng(1).integers(len(runs), size=resampled.shape)
    spread = trim_mean(np.take_along_axis(resampled, picks, axis=0), 0.25, axis=0)
    value = trim_mean([run.over() for run in runs], 0.25)
    return _with_interval(value, spread, len(runs[0].numerators))
