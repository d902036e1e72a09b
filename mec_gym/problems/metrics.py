"""How a policy's episodes are summed up."""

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
    """Something that is measured, and how it is shown.

    Attributes:
        name: its key in results.
        label: its heading in tables and plots, with the unit shown.
        scale: the factor from SI units to that unit.
        digits: the decimals shown.
        higher_is_better: False for a cost.
        limits: the least and the most that it can be. Its intervals stay within them.
        is_rare: whether it is a share of something that many episodes have none of.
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
        """The limit that no policy can pass."""
        return self.limits[self.higher_is_better]

    def number(self, value: float, sign: str = "") -> str:
        """The value as shown, or "-" if there is none. `sign="+"` shows a plus too."""
        return self._text(value, sign, self._digits_for(value))

    def _digits_for(self, value: float) -> int:
        digits = self.digits
        while self.best == 1 and value < EXACT and round(value * self.scale, digits) == self.scale:
            digits += 1  # what falls short of the optimum must not read as 1.0000
        return digits

    def _text(self, value: float, sign: str, digits: int) -> str:
        shown = value * self.scale
        form = "f" if abs(shown) < 1e15 else "e"
        return f"{shown:{sign}.{digits}{form}}" if math.isfinite(value) else "-"

    def cell(self, estimate: tuple[float, float, float], sign: str = "") -> TableValue:
        """An estimate (mean, low, high) as a table shows it. All three have the same decimals."""
        digits = max(map(self._digits_for, estimate))
        mean, low, high = (self._text(value, sign, digits) for value in estimate)
        return TableValue(mean, f"[{low}, {high}]" if math.isfinite(estimate[1]) else "")

    def interval(self, estimate: tuple[float, float, float], sign: str = "") -> str:
        """An estimate (mean, low, high) as "mean [low, high]"."""
        return str(self.cell(estimate, sign))

    def column(
        self,
        estimates: Sequence[tuple[float, float, float] | None],
        sign: str = "",
        intervals: bool = True,
        competing: Sequence[bool] | None = None,
    ) -> list[TableValue]:
        """A table's column, in which all cells that show the best number are marked.

        Args:
            estimates: one for each row, or None where a policy was not run.
            sign: "+" for a column of differences. A difference of 0 is never marked.
            intervals: whether the cells have their intervals.
            competing: whether each row may be marked. By default, all may.
        """
        competing = [True] * len(estimates) if competing is None else competing
        cells, means = [], {}
        for each, competes in zip(estimates, competing, strict=True):
            if each is None:
                cells.append(TableValue("not run"))
                continue
            cells.append(
                self.cell(each, sign) if intervals else TableValue(self.number(each[0], sign))
            )
            if competes and math.isfinite(each[0]):
                means[cells[-1].text] = each[0]
        pick = max if self.higher_is_better else min
        best = pick(means, key=means.__getitem__) if means else None
        if sign and best and float(best) == 0:
            best = None
        return [
            cell._replace(best=competes and cell.text == best)
            for cell, competes in zip(cells, competing, strict=True)
        ]


SHARE, ANY = (0.0, 1.0), (-math.inf, math.inf)
SCORE = Metric("score", "share of optimum", limits=SHARE)
EXACT_SHARE = Metric("exact_share", "exact %", 100, 1, limits=SHARE)
INFEASIBLE_SHARE = Metric("infeasible_share", "infeasible %", 100, 1, False, SHARE)
FAIRNESS = Metric("fairness", "fairness", digits=3, limits=SHARE)

EXACT = 1 - 1e-9  # a score that counts as the optimum


def share_of_optimum(objective: Any, optimum: Any, higher_is_better: bool) -> np.ndarray:
    """R/R* or E*/E, which is above 1 where the objective beats a false optimum.

    An infeasible action, whose objective is infinite, scores 0, and 0/0 scores 1. The share is NaN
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
    """The mean of values (episodes, steps) over all frames, or over those that are `counted`."""
    if counted is None:
        return values.sum(axis=1), np.full(len(values), values.shape[1])
    return np.where(counted, values, 0).sum(axis=1), counted.sum(axis=1)


def jain_index(bits: np.ndarray) -> np.ndarray:
    """(sum x)^2 / (K sum x^2) over the last axis: 1 if all got the same, NaN if nobody got any."""
    with np.errstate(invalid="ignore"):
        shares = bits / bits.sum(axis=-1, keepdims=True)
    return 1 / (bits.shape[-1] * np.square(shares).sum(axis=-1))
