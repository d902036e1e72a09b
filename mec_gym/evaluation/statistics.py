"""Means with 95% intervals, and p-values.

Frames within an episode are correlated and episodes are not, so the episode is the sample. By
default an interval is Student's t on what each episode adds to the metric (the delta method),
lengthened on the side of the longer tail. `bootstrap` is the standard alternative. Time and memory
are linear in the number of episodes. docs/results.md has the formulas.
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Limits = tuple[float, float]

ANY: Limits = (-math.inf, math.inf)
SHARE: Limits = (0.0, 1.0)
STUDENT, BOOTSTRAP = INTERVAL_METHODS = "t", "bootstrap"
RESAMPLES = 1999
_TAIL, _ROUNDING = 0.025, 1e-9
_DRAWS_AT_ONCE = 500_000  # resamples times episodes
# A few episodes seldom include the worst values of a long tail, so the plain t interval is too
# short on that side. That side is lengthened by this factor times skewness / episodes, which
# tests/test_intervals.py shows to be enough. docs/results.md has the measured coverage.
SKEW_ALLOWANCE = 7.0


class Estimate(NamedTuple):
    """A value and the ends of its 95% interval.

    All are NaN where there is no data, and the ends are NaN where only one episode has any.
    """

    mean: float
    low: float
    high: float


class Ratio(NamedTuple):
    """A metric as one numerator and one denominator per episode. Its value is sum over sum."""

    numerators: np.ndarray
    denominators: np.ndarray

    def over(self, episodes: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The metric over these episodes, by default all. NaN if they contain no data."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.numerators[episodes].sum(-1) / self.denominators[episodes].sum(-1)

    def deviations(self) -> np.ndarray:
        """Each episode's contribution to the metric's error, by the delta method.

        To first order, the error of the metric is the error of the mean of these values.
        """
        if np.count_nonzero(self.denominators) < 2:
            return np.full(len(self.numerators), math.nan)
        with np.errstate(invalid="ignore", divide="ignore"):
            return (self.numerators - self.over() * self.denominators) / self.denominators.mean()


def estimate(ratio: Ratio, limits: Limits = ANY) -> Estimate:
    """A metric with its 95% interval.

    Args:
        ratio: the metric's numerators and denominators.
        limits: the least and the most that it can be. The interval stays within them. With
            `SHARE` and whole numbers the metric counts frames, and its interval allows for
            events too rare to have been seen.
    """
    value = float(ratio.over())
    below, above = _margins(ratio.deviations())
    if limits == SHARE and ratio.numerators.dtype.kind in "biu" and math.isfinite(below):
        low, high = _binomial_interval(ratio.numerators.sum(), ratio.denominators.sum())
        below, above = max(below, value - low), max(above, high - value)
    return _within(limits, value, below, above)


def interquartile_mean(runs: Sequence[Ratio], limits: Limits = ANY) -> Estimate:
    """The mean of the middle half of runs that differ in their seed, with its 95% interval.

    The margin is the root sum of squares of two margins: that of the seeds (Tukey and McLaughlin's
    t for a trimmed mean) and that of the episodes, which all runs share. Each of the two is first
    lengthened on the side of its longer tail. With three runs or fewer, none is trimmed.

    Args:
        runs: the metric of each run, on the same episodes.
        limits: the least and the most that the metric can be.
    """
    value, deviations, by_seeds = _pooled(runs)
    return _within(limits, value, *map(math.hypot, _margins(deviations), by_seeds))


def rare_share(ratio: Ratio, frames: int) -> Estimate:
    """Estimate a share of rare events that come in bursts, such as drops, with its 95% interval.

    A few episodes may miss all bursts, and then also show too small a spread. So the upper end is
    at least that of Wilson's interval, in which the variance grows with the share, and at least
    that of the binomial interval over the `frames`.
    """
    value, low, high = estimate(ratio, SHARE)
    if math.isnan(high):
        return Estimate(value, low, high)
    below, above = _margins(ratio.deviations())
    shift = min(below, above) ** 2 / (2 * value) if value else 0.0
    wilson = value + shift + math.sqrt(shift**2 + 2 * shift * value)
    unseen = _binomial_interval(value * frames, frames)[1]
    return Estimate(value, low, min(max(high, wilson, float(unseen)), 1.0))


def paired_difference(
    own: Ratio | Sequence[Ratio], other: Ratio | Sequence[Ratio], limits: Limits = ANY
) -> Estimate:
    """`own` minus `other` on the same episodes, with its 95% interval within `limits`.

    Each side is one policy's metric, or the metrics of a method's seeds, whose `interquartile_mean`
    is then used. The margin is the root sum of squares of the margins of the paired episodes and of
    each side's seeds.
    """
    runs, other_runs = ([side] if isinstance(side, Ratio) else side for side in (own, other))
    _check_same_episodes(runs, other_runs)
    ours, deviations, by_seeds = _pooled(runs)
    theirs, other_deviations, by_other_seeds = _pooled(other_runs)
    margins = [_margins(deviations - other_deviations)]
    if not _are_the_same(runs, other_runs):
        margins += [by_seeds, by_other_seeds[::-1]]
    return _within(limits, ours - theirs, *map(math.hypot, *margins))


def bootstrap(own: Sequence[Ratio], other: Sequence[Ratio] = (), limits: Limits = ANY) -> Estimate:
    """The interquartile mean of `own`, minus that of `other`, with SciPy's percentile bootstrap.

    Each resample draws the episodes once for all runs, and the seeds of each side that has several.

    Args:
        own, other: the metric of each run, on the same episodes. `other` may be empty.
        limits: the least and the most that the result can be.
    """
    from scipy import stats  # SciPy is slow to import

    sides = [own, other] if other else [own]
    _check_same_episodes(own, sides[-1])
    value = _pooled(own)[0] - (_pooled(other)[0] if other else 0.0)
    if any(np.count_nonzero(run.denominators) < 2 for side in sides for run in side):
        return Estimate(value, math.nan, math.nan)
    if _are_the_same(own, other):
        return Estimate(value, value, value)

    def statistic(episodes: np.ndarray, *seeds: np.ndarray, axis: int) -> np.ndarray:
        picks, means = iter(seeds), []
        for side in sides:
            values = np.stack([run.over(episodes) for run in side], axis)
            if len(side) > 1:
                values = np.take_along_axis(values, next(picks), axis)
            means.append(stats.trim_mean(values, 0.25, axis))
        return means[0] - means[1] if other else means[0]

    count = len(own[0].numerators)
    samples = [np.arange(count), *(np.arange(len(side)) for side in sides if len(side) > 1)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a resample without any data gives no interval
        low, high = stats.bootstrap(
            samples,
            statistic,
            n_resamples=RESAMPLES,
            batch=max(_DRAWS_AT_ONCE // count, 1),
            method="percentile",
            rng=np.random.default_rng(0),
        ).confidence_interval
    return _within(limits, value, value - low, high - value)


def p_value(own: Sequence[Ratio], other: Sequence[Ratio]) -> float:
    """The two-sided p-value for equal means, or NaN if there is too little data or no difference.

    Between two policies it is the paired t-test over the episodes that have a value on both sides.
    With several seeds it is Welch's t-test over the seeds. A side with one policy has no variance
    there, which makes it the one-sample t-test.
    """
    _check_same_episodes(own, other)
    if _are_the_same(own, other):
        return math.nan
    # A test would find even rounding errors significant, so those count as no difference.
    if len(own) == len(other) == 1:
        with np.errstate(invalid="ignore", divide="ignore"):
            pairs = np.array([run.numerators / run.denominators for run in (*own, *other)])
        ours, theirs = pairs[:, np.isfinite(pairs).all(axis=0)]
        if len(ours) < 2 or np.allclose(ours, theirs, _ROUNDING, 0):
            return math.nan
        return _welch_p_value(ours - theirs, np.zeros(1))
    ours, theirs = (np.array([run.over() for run in side]) for side in (own, other))
    if np.allclose(ours[:, None], theirs, _ROUNDING, 0):
        return math.nan
    return _welch_p_value(ours, theirs)


def _welch_p_value(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The two-sided p-value of Welch's t-test. A sample of one value counts as a constant.

    It avoids `scipy.stats`, which takes half a second to import.
    """
    from scipy.special import stdtr

    samples = [each for each in (ours, theirs) if len(each) > 1]
    with np.errstate(invalid="ignore", divide="ignore"):
        variances = np.array([each.var(ddof=1) / len(each) for each in samples])
        if not variances.any():
            return 0.0
        weights = variances / variances.sum()
        freedom = 1 / (weights**2 / [len(each) - 1 for each in samples]).sum()
        t = (ours.mean() - theirs.mean()) / np.sqrt(variances.sum())
    return float(2 * stdtr(freedom, -abs(t)))


def _check_same_episodes(own: Sequence[Ratio], other: Sequence[Ratio]) -> None:
    if len(own[0].numerators) != len(other[0].numerators):
        raise ValueError(
            "A paired difference needs the same episodes on both sides, got "
            f"{len(own[0].numerators):,} and {len(other[0].numerators):,}"
        )


def _are_the_same(own: Sequence[Ratio], other: Sequence[Ratio]) -> bool:
    """Whether a method is compared with itself. The difference is then exactly 0."""
    return list(map(id, own)) == list(map(id, other))


def _pooled(runs: Sequence[Ratio]) -> tuple[float, np.ndarray, tuple[float, float]]:
    """The runs' interquartile mean, its `deviations` by episode, and its margins over the seeds."""
    values, cut = np.array([run.over() for run in runs]), len(runs) // 4
    kept = np.argsort(values)[cut : len(runs) - cut]
    value = float(values[kept].mean()) if not np.isnan(values).any() else math.nan
    deviations = sum(runs[index].deviations() for index in kept) / np.array(len(kept))
    winsorised = np.clip(values, values[kept[0]], values[kept[-1]])
    return value, deviations, _margins(winsorised, len(kept)) if len(runs) > 1 else (0.0, 0.0)


def _margins(sample: np.ndarray, kept: int | None = None) -> tuple[float, float]:
    """How far the interval of a mean, trimmed to `kept` values, reaches below and above it."""
    from scipy.special import stdtrit  # SciPy is slow to import

    kept = kept or len(sample)
    if kept < 2 or not np.isfinite(sample).all():
        return math.nan, math.nan
    centred = sample - sample.mean()
    spread = float(centred.std())
    if not spread:
        return 0.0, 0.0
    margin = stdtrit(kept - 1, 1 - _TAIL) * spread * math.sqrt(len(sample) / (kept * (kept - 1)))
    longer = SKEW_ALLOWANCE * float(((centred / spread) ** 3).mean()) / len(sample)
    return margin * (1 + max(-longer, 0)), margin * (1 + max(longer, 0))


def _binomial_interval(events: float, trials: int) -> tuple[float, float]:
    """The Clopper-Pearson interval. It assumes independent frames, so it is a minimum width."""
    from scipy.special import betaincinv

    low = betaincinv(events, trials - events + 1, _TAIL) if events else 0.0
    high = betaincinv(events + 1, trials - events, 1 - _TAIL) if events < trials else 1.0
    return low, high


def _within(limits: Limits, value: float, below: float, above: float) -> Estimate:
    """The estimate with its interval clipped to the limits.

    A limit is ignored if the value itself is beyond it by more than rounding.
    """
    least = min(limits[0], value) if value > limits[0] - _ROUNDING else -math.inf
    most = max(limits[1], value) if value < limits[1] + _ROUNDING else math.inf
    low, high = np.clip([value - below, value + above], least, most)
    return Estimate(value, float(low), float(high))
