"""The metrics that summarise a policy's episodes, and how their values are formatted."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..tables import TableValue

# What happened in each frame, as arrays (episodes, steps).
Values = Mapping[str, np.ndarray]
# A metric is a ratio of two sums over episodes. Each episode has a numerator and a denominator.
Sums = tuple[np.ndarray, np.ndarray]


class Metric(NamedTuple):
    """A quantity that is measured in an evaluation, and how it is shown.

    Attributes:
        name: its key in results.
        label: its heading in tables and plots, including the unit in which it is shown.
        scale: the factor from SI units to that unit.
        digits: the number of decimals shown.
        higher_is_better: False for a cost.
        limits: its smallest and largest possible value. Confidence intervals stay within them.
        is_rare: whether it is the rate of a rare event, which does not occur at all in many
            episodes, such as a drop.
    """

    name: str
    label: str
    scale: float = 1.0
    digits: int = 4
    higher_is_better: bool = True
    limits: tuple[float, float] = (0.0, math.inf)
    is_rare: bool = False

    @property
    def best(self) -> float:
        """The best possible value, which is the upper of `limits`, or the lower for a cost."""
        return self.limits[1] if self.higher_is_better else self.limits[0]

    def number(self, value: float, sign: str = "") -> str:
        """Format a value, or return "-" if it is not finite. `sign="+"` shows a plus sign too."""
        return self._text(value, sign, self._digits_for(value))

    def _digits_for(self, value: float) -> int:
        digits = self.digits
        while self.best == 1 and value < EXACT and round(value * self.scale, digits) == self.scale:
            digits += 1  # a score below the optimum must not be shown as 1.0000
        return digits

    def _text(self, value: float, sign: str, digits: int) -> str:
        shown = value * self.scale
        form = "f" if abs(shown) < 1e15 else "e"
        return f"{shown:{sign}.{digits}{form}}" if math.isfinite(value) else "-"

    def table_value(self, estimate: tuple[float, float, float], sign: str = "") -> TableValue:
        """Format an estimate (mean, low, high) as a table entry, all with the same decimals."""
        digits = max(map(self._digits_for, estimate))
        mean, low, high = (self._text(value, sign, digits) for value in estimate)
        return TableValue(mean, f"[{low}, {high}]" if math.isfinite(estimate[1]) else "")

    def cell(self, estimate: tuple[float, float, float], sign: str = "") -> TableValue:
        """Format an estimate as a table entry. This is the older name of `table_value`."""
        return self.table_value(estimate, sign)

    def interval(self, estimate: tuple[float, float, float], sign: str = "") -> str:
        """Format an estimate (mean, low, high) as the text "mean [low, high]"."""
        return str(self.table_value(estimate, sign))

    def column(
        self,
        estimates: Sequence[tuple[float, float, float] | None],
        sign: str = "",
        intervals: bool = True,
        competing: Sequence[bool] | None = None,
    ) -> list[TableValue]:
        """Format a table's column, and mark all entries that show the best value.

        Args:
            estimates: one for each row, or None where a policy was not run.
            sign: "+" for a column of differences. A difference of 0 is never marked.
            intervals: whether the entries include their confidence intervals.
            competing: for each row, whether it may be marked as the best. By default, all may.
        """
        competing = [True] * len(estimates) if competing is None else competing
        table_values, means = [], {}
        for each, competes in zip(estimates, competing, strict=True):
            if each is None:
                table_values.append(TableValue("not run"))
                continue
            table_values.append(
                self.table_value(each, sign)
                if intervals
                else TableValue(self.number(each[0], sign))
            )
            if competes and math.isfinite(each[0]):
                means[table_values[-1].text] = each[0]
        pick = max if self.higher_is_better else min
        best = pick(means, key=means.__getitem__) if means else None
        if sign and best and float(best) == 0:
            best = None
        return [
            value._replace(best=competes and value.text == best)
            for value, competes in zip(table_values, competing, strict=True)
        ]


SHARE, ANY = (0.0, 1.0), (-math.inf, math.inf)
SCORE = Metric("score", "share of optimum", limits=SHARE)
EXACT_SHARE = Metric("exact_share", "exact %", 100, 1, limits=SHARE)
INFEASIBLE_SHARE = Metric("infeasible_share", "infeasible %", 100, 1, False, SHARE)
FAIRNESS = Metric("fairness", "fairness", digits=3, limits=SHARE)

EXACT = 1 - 1e-9  # a score that counts as the optimum


def share_of_optimum(objective: Any, optimum: Any, higher_is_better: bool) -> np.ndarray:
    """The score, which is objective / optimum, or optimum / objective for a cost.

    It is above 1 where the objective beats a value that was wrongly taken for the optimum. An
    infeasible action, whose objective is infinite, scores 0, and 0/0 scores 1. The score is NaN
    where the optimum is not known, or where a negative value or a 0 makes it meaningless.
    """
    part, whole = (objective, optimum) if higher_is_better else (optimum, objective)
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.where(part == whole, 1.0, np.divide(part, whole))
        is_rounding = (share > 1) & (share * EXACT <= 1)
        share = np.where(is_rounding, np.divide(whole, part), share)
    share = np.where(np.isinf(objective), 0.0, share)
    has_meaning = (optimum >= 0) & ((whole >= 0) | np.isinf(objective)) & np.isfinite(share)
    return np.where(has_meaning, share, np.nan)


def mean_of(values: np.ndarray, counted: np.ndarray | None = None) -> Sums:
    """The mean of `values` (episodes, steps), as each episode's sum and number of frames.

    If the mask `counted` is given, only the frames where it is True are included.
    """
    if counted is None:
        return values.sum(axis=1), np.full(len(values), values.shape[1])
    return np.where(counted, values, 0).sum(axis=1), counted.sum(axis=1)


def jain_index(bits: np.ndarray) -> np.ndarray:
    """Jain's fairness index over the last axis, (sum x)^2 / (K sum x^2).

    It is 1 if all users got the same number of bits, and NaN if nobody got any.
    """
    with np.errstate(invalid="ignore"):
        shares = bits / bits.sum(axis=-1, keepdims=True)
    return 1 / (bits.shape[-1] * np.square(shares).sum(axis=-1))
