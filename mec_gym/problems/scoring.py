"""The part of a problem that concerns its results: what is recorded, and what is measured."""

from typing import Any

import numpy as np

from ..model.allocation import (
    FEASIBLE,
    FRAME_FEASIBLE,
)
from ..model.frame import Frame
from .config import EnvConfig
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


class Scoring:
    """What the evaluator uses of a `Problem`. The defaults score each frame against its optimum."""

    objective: Metric
    metrics: tuple[Metric, ...]  # the columns of a table of results

    def main_metric(self, config: EnvConfig) -> Metric:
        """What policies are ranked by."""
        return SCORE

    def all_metrics(self) -> tuple[Metric, ...]:
        """`metrics`, and those that results hold without a table showing them."""
        return (SCORE, self.objective, EXACT_SHARE, INFEASIBLE_SHARE, *self.metrics)

    def record(self, config: EnvConfig, frames: Frame | None, step: Step) -> dict[str, np.ndarray]:
        """What to keep of a step, one number per env. `frames` is None if they stand alone."""
        return {
            "objective": step.objective,
            "feasible": step.outcomes[:, FEASIBLE] > 0,
            "frame_feasible": step.outcomes[:, FRAME_FEASIBLE] > 0,
        }

    def standing(self, objective: Any, optimum: Any) -> dict[str, np.ndarray]:
        """How objectives compare with their frames' optima: the `score`, and perhaps more."""
        return {"score": share_of_optimum(objective, optimum)}

    def per_frame(self, values: Values, best: Values) -> dict[str, np.ndarray]:
        """Each frame's standing against the reference's record, which has a `bound` too."""
        scores = self.standing(values["objective"], best["bound"])["score"]
        return {"optimum": best["bound"], "score": np.where(best["frame_feasible"], scores, np.nan)}

    def measure(self, values: Values, best: Values) -> dict[str, Sums]:
        """Each metric, from what `record` and `per_frame` gave."""
        scores, counted = values["score"], best["frame_feasible"]
        return {
            "score": mean_of(scores, counted),
            "objective": mean_of(values["objective"], values["feasible"]),
            "exact_share": mean_of(scores >= EXACT, ~np.isnan(scores)),
            "infeasible_share": mean_of(~values["feasible"], counted),
        }
