"""What `evaluate` and `compare` return."""

import math
import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from .statistics import Estimate, Ratio, estimate, interquartile_mean, paired_difference

RESULTS_FORMAT = 1


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One policy's results, in SI units.

    `metrics` has score, objective, exact_share and infeasible_share; on the queue env it has
    cost, delay, drop_rate and throughput.
    """

    name: str
    objective: str
    frames: int
    infeasible_frames: int  # no schedule meets their deadline, so they are not scored
    unproved_frames: int  # scored against a bound, since the search ran out of time
    worst_percentile: float  # the 1st of the frames' scores, or the 99th of the steps' costs
    seconds_per_decision: float
    ratios: dict[str, Ratio] = field(repr=False)
    reference_ratios: dict[str, Ratio] = field(repr=False)

    @cached_property
    def metrics(self) -> dict[str, Estimate]:
        return {name: estimate(ratio) for name, ratio in self.ratios.items()}

    @cached_property
    def differences(self) -> dict[str, Estimate]:
        """Each metric less that of the per-frame optimum, paired by episode."""
        return self._less(self.reference_ratios)

    def difference_from(self, other: "Evaluation") -> dict[str, Estimate]:
        """Each metric less that of another policy on the same episodes."""
        return self._less(other.ratios)

    def _less(self, ratios: dict[str, Ratio]) -> dict[str, Estimate]:
        return {name: paired_difference(ratio, ratios[name]) for name, ratio in self.ratios.items()}

    @property
    def main_metric(self) -> str:
        return "cost" if self.objective == "queue" else "score"

    @property
    def score(self) -> float:
        """The mean share of the optimum. NaN on the queue env and if no frame is feasible."""
        return float(self.ratios["score"].over()) if "score" in self.ratios else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of `score`."""
        return self.metrics["score"][1:] if "score" in self.ratios else (math.nan, math.nan)

    def to_dict(self, against: "Evaluation | None" = None) -> dict[str, Any]:
        """Flat: a metric `m` gives m, m_low, m_high and the same three for m_difference."""
        differences = self.differences if against is None else self.difference_from(against)
        row: dict[str, Any] = {"policy": self.name}
        for name, value in self.metrics.items():
            row |= _flat(name, value)
        for name, value in differences.items():
            row |= _flat(f"{name}_difference", value)
        counts = ("frames", "infeasible_frames", "unproved_frames")
        return row | {
            name: getattr(self, name)
            for name in ("worst_percentile", "seconds_per_decision", *counts)
        }

    def __str__(self) -> str:
        from .tables import as_text, result_tables

        return as_text(result_tables([self]))


@dataclass(eq=False)
class Comparison:
    """Several policies on the same episodes. Index it by a policy's name."""

    env_id: str
    env_keywords: dict[str, Any]
    num_users: int
    episodes: int
    seed: int
    results: list[Evaluation]
    against: str | None = None  # whom differences are taken from; None is the per-frame optimum
    seed_groups: dict[str, list[str]] = field(default_factory=dict)  # runs that differ in seed only

    def __getitem__(self, name: str) -> Evaluation:
        return {result.name: result for result in self.results}[name]

    def over_seeds(self) -> dict[str, Estimate]:
        """The interquartile mean of each group's score or cost."""
        metric = self.results[0].main_metric
        return {
            group: interquartile_mean([self[name].ratios[metric] for name in names])
            for group, names in self.seed_groups.items()
        }

    def rows(self) -> list[dict[str, Any]]:
        against = self[self.against] if self.against else None
        return [result.to_dict(against) for result in self.results]

    def seed_rows(self) -> list[dict[str, Any]]:
        metric = f"{self.results[0].main_metric}_iqm"
        return [
            {"policy": group, "seeds": len(self.seed_groups[group])} | _flat(metric, value)
            for group, value in self.over_seeds().items()
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": RESULTS_FORMAT,
            "env": self.env_id,
            "env_keywords": {name: _describe(value) for name, value in self.env_keywords.items()},
            "num_users": self.num_users,
            "episodes": self.episodes,
            "seed": self.seed,
            "differences_from": self.against or f"optimal_{self.results[0].objective}",
            "results": self.rows(),
            "over_seeds": self.seed_rows(),
        }

    def __str__(self) -> str:
        from .tables import as_text, comparison_tables

        return as_text(comparison_tables(self))


def _flat(name: str, value: Estimate) -> dict[str, float]:
    return {name: value.mean, f"{name}_low": value.low, f"{name}_high": value.high}


def _describe(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    plain = value is None or isinstance(value, str | int | float) or hasattr(value, "tolist")
    return value if plain else type(value).__name__
