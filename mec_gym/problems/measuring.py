"""How a problem's steps become `info` dicts and metrics."""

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
# The entries of `info` for a step without an allocation, apart from its details.
_PLAIN_COLUMNS: Columns = (("objective", OBJECTIVE, float), ("feasible", FEASIBLE, bool))
_MEAN = "_mean"  # appended to a detail's key if `record` already uses its name for something else


class Measuring(Declarations):
    """The methods of `Problem` that compute metrics. By default, each frame is scored separately.

    The docstring of `Problem` describes the attributes.
    """

    info_columns: Columns = (
        ("objective", OBJECTIVE, float),
        ("compute_time", COMPUTE_TIME, float),
        ("feasible", FEASIBLE, bool),
    )
    why_no_fairness = ""
    cdf_metric: Metric | None = None

    def columns_of(self, step: Step) -> Columns:
        """Return the entries of `info_columns` that apply to this step.

        A step from `Step.of` has only the objective and whether the action is feasible.
        """
        return self.info_columns if step.has_allocation else _PLAIN_COLUMNS

    def info_of(self, step: Step, only: Collection[str] | None = None) -> dict[str, np.ndarray]:
        """Return the step's `info`, in which each array has one row per action.

        If `only` is given, only the entries that it names are returned.
        """
        info: dict[str, np.ndarray] = {}
        for name, column, kind in self.columns_of(step):
            if only is None or name in only:
                info[name] = step.outcomes[:, column].astype(kind)
        return info | {name: x for name, x in step.details.items() if only is None or name in only}

    def all_metrics(self) -> tuple[Metric, ...]:
        """Return `metrics`, and the further metrics that results contain but tables do not show."""
        return (SCORE, self.objective, EXACT_SHARE, INFEASIBLE_SHARE, *self._metric_named.values())

    @cached_property
    def _metric_named(self) -> dict[str, Metric]:
        """`metrics`, and the metrics of base classes that the problem does not show, by name."""
        listed = [vars(base).get("metrics") for base in reversed(type(self).__mro__)]
        of_bases = [each for metrics in listed if isinstance(metrics, tuple) for each in metrics]
        hidden = [each for each in of_bases if each.name != self.objective.name]
        return {each.name: each for each in (*hidden, *self.metrics)}

    @cached_property
    def _recorded_names(self) -> tuple[str, ...]:
        """The metrics that may be the mean of an entry of `info`."""
        return tuple(name for name in self._metric_named if name not in (SCORE.name, "objective"))

    def _with_details(self, recorded: dict[str, np.ndarray], step: Step) -> dict[str, np.ndarray]:
        """Add to `recorded` each entry of `info` that a metric names, as its mean over users."""
        for name, values in self.info_of(step, self._recorded_names).items():
            mean = values.mean(axis=tuple(range(1, values.ndim))) if values.ndim > 1 else values
            recorded[name + _MEAN if name in recorded else name] = mean
        return recorded

    def _with_means(self, measured: dict[str, Sums], values: Values) -> dict[str, Sums]:
        """Add to `measured` the mean over frames of each other metric that was recorded."""
        for name in self._recorded_names:
            key = name + _MEAN if name + _MEAN in values else name
            if key in values:
                measured[name] = mean_of(values[key])
        return measured

    def standing(self, objective: Any, optimum: Any) -> dict[str, np.ndarray]:
        """Compare objectives with the optima of their frames, and return the results by name.

        By default the only result is "score", the share of the optimum. A utility adds "regret".
        """
        return {"score": share_of_optimum(objective, optimum, self.objective.higher_is_better)}

    def per_frame(self, values: Values, best: Values) -> dict[str, np.ndarray]:
        """Compare a policy with the reference frame by frame, and return further values to record.

        `values` is what `record` kept for the policy. `best` is the same for the reference, with
        its "bound" added. All arrays have the shape (episodes, steps). By default the result
        contains each frame's "optimum" and "score".
        """
        scores = self.standing(values["objective"], best["bound"])["score"]
        return {"optimum": best["bound"], "score": np.where(best["frame_feasible"], scores, np.nan)}

    def measure(self, values: Values, best: Values) -> dict[str, Sums]:
        """Compute each metric as a numerator and a denominator, each with one number per episode.

        The metric is the ratio of their sums over episodes. `values` contains what `record` and
        `per_frame` returned for the policy, and `best` the reference's record, as arrays (episodes,
        steps).
        """
        scores, counted = values["score"], best["frame_feasible"]
        usual = {
            "score": mean_of(scores, counted),
            "objective": mean_of(values["objective"], values["feasible"]),
            "exact_share": mean_of(scores >= EXACT, ~np.isnan(scores)),
            "infeasible_share": mean_of(~values["feasible"], counted),
        }
        return self._with_means(usual, values)
