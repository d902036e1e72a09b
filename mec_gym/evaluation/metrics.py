"""What is measured, from the per-frame values of a policy's episodes."""

from collections.abc import Mapping

import numpy as np

from .statistics import Ratio

Values = Mapping[str, np.ndarray]

_EXACT = 1 - 1e-9


def share_of_optimum(objective: np.ndarray, optimum: np.ndarray) -> np.ndarray:
    """R/R* or E*/E. An infeasible schedule, whose energy is inf, scores 0; 0/0 scores 1."""
    low, high = np.minimum(objective, optimum), np.maximum(objective, optimum)
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(objective), 0.0, np.where(high > 0, np.divide(low, high), 1.0))


def frame_scores(values: Values, best: Values) -> np.ndarray:
    return share_of_optimum(values["objective"], best["objective"])


def one_shot_metrics(values: Values, best: Values) -> dict[str, Ratio]:
    """Over feasible frames. The mean objective leaves out infeasible schedules too."""
    scores, feasible = frame_scores(values, best), values["feasible"]
    frames = best["frame_feasible"].sum(axis=1)
    objective = np.where(feasible, values["objective"], 0.0)
    return {
        "score": Ratio(scores.sum(axis=1), frames),
        "objective": Ratio(objective.sum(axis=1), feasible.sum(axis=1)),
        "exact_share": Ratio((scores >= _EXACT).sum(axis=1), frames),
        "infeasible_share": Ratio(frames - feasible.sum(axis=1), frames),
    }


def queue_metrics(values: Values) -> dict[str, Ratio]:
    totals = {name: array.sum(axis=1) for name, array in values.items()}
    episodes, steps = values["cost"].shape
    return {
        "cost": Ratio(totals["cost"], np.full(episodes, steps)),
        "delay": Ratio(totals["bit_seconds"], totals["arrived"] - totals["dropped"]),  # Little
        "drop_rate": Ratio(totals["dropped"], totals["arrived"]),
        "throughput": Ratio(totals["served"], totals["duration"]),
    }
