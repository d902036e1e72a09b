"""From a problem's steps to `info` and to its metrics."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from ..model.allocation import COMPUTE_TIME, FEASIBLE, OBJECTIVE
from .declarations import Declarations
from .metrics import (
    EXACT,
    EXACT_SHARE,
    INFEASIBLE_SHARE,
    SCORE,
    Metric,
    Sums,
    Values,
    mean_of,
    share_of_optimum,
)
from .steps import Step

Columns = tuple[tuple[str, int, type], ...]
# What a step without an allocation knows, besides its details.
_PLAIN_COLUMNS: Columns = (("objective", OBJECTIVE, float), ("feasible", FEASIBLE, bool))
_MEAN = "_mean"  # ends the key of a detail's record, where `record` has another use for its name


class Measuring(Declarations):
    """How a problem is measured. The defaults score each frame against its optimum.

    Attributes:
        info_columns: the entries of `info` that are columns of `Step.outcomes`, with their types.
        why_no_fairness: empty if the `bits` of its steps are what the users get.
        cdf_metric: what the plot "cdf" shows, if that is not the objective of each frame.
    """

    info_columns: Columns = (
        ("objective", OBJECTIVE, float),
        ("compute_time", COMPUTE_TIME, float),
        ("feasible", FEASIBLE, bool),
    )
    why_no_fairness = ""
    cdf_metric: Metric | None = None

    def columns_of(self, step: Step) -> Columns:
        """Those of `info_columns` that the step has."""
        return self.info_columns if step.has_allocation else _PLAIN_COLUMNS

    def info_of(self, step: Step, only: Collection[str] | None = None) -> dict[str, np.ndarray]:
        """The entries of `info`, or `only` some of them, each with a leading axis of actions."""
        info: dict[str, np.ndarray] = {}
        for name, column, kind in self.columns_of(step):
            if only is None or name in only:
                info[name] = step.outcomes[:, column].astype(kind)
        return info | {name: x for name, x in step.details.items() if only is None or name in only}

    def all_metrics(self) -> tuple[Metric, ...]:
        """`metrics`, and those that results hold without a table showing them."""
        return (SCORE, self.objective, EXACT_SHARE, INFEASIBLE_SHARE, *self._metric_named.values())

    @cached_property
    def _metric_named(self) -> dict[str, Metric]:
        """`metrics`, and those of its base classes that it does not show."""
        listed = [vars(base).get("metrics") for base in reversed(type(self).__mro__)]
        of_bases = [each for metrics in listed if isinstance(metrics, tuple) for each in metrics]
        hidden = [each for each in of_bases if each.name != self.objective.name]
        return {each.name: each for each in (*hidden, *self.metrics)}

    @cached_property
    def _recorded_names(self) -> tuple[str, ...]:
        """The metrics that may be the mean of an entry of `info`."""
        return tuple(name for name in self._metric_named if name not in (SCORE.name, "objective"))

    def _with_details(self, recorded: dict[str, np.ndarray], step: Step) -> dict[str, np.ndarray]:
        """`recorded`, and each entry of `info` that a metric names, as its mean over users."""
        for name, values in self.info_of(step, self._recorded_names).items():
            mean = values.mean(axis=tuple(range(1, values.ndim))) if values.ndim > 1 else values
            recorded[name + _MEAN if name in recorded else name] = mean
        return recorded

    def _with_means(self, measured: dict[str, Sums], values: Values) -> dict[str, Sums]:
        """`measured`, and the mean over frames of each other metric that was recorded."""
        for name in self._recorded_names:
            key = name + _MEAN if name + _MEAN in values else name
            if key in values:
                measured[name] = mean_of(values[key])
        return measured

    def standing(self, objective: Any, optimum: Any) -> dict[str, np.ndarray]:
        """How objectives compare with their frames' optima: the `score`, and perhaps more."""
        return {"score": share_of_optimum(objective, optimum, self.objective.higher_is_better)}

    def per_frame(self, values: Values, best: Values) -> dict[str, np.ndarray]:
        """Each frame's standing against the reference's record, which has a `bound` too."""
        scores = self.standing(values["objective"], best["bound"])["score"]
        return {"optimum": best["bound"], "score": np.where(best["frame_feasible"], scores, np.nan)}

    def measure(self, values: Values, best: Values) -> dict[str, Sums]:
        """Each metric, from what `record` and `per_frame` gave, as arrays (episodes, steps)."""
        scores, counted = values["score"], best["frame_feasible"]
        usual = {
            "score": mean_of(scores, counted),
            "objective": mean_of(values["objective"], values["feasible"]),
            "exact_share": mean_of(scores >= EXACT, ~np.isnan(scores)),
            "infeasible_share": mean_of(~values["feasible"], counted),
        }
        return self._with_means(usual, values)
