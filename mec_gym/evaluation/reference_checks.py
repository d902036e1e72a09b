"""Signs that a reference is not what it claims to be, each as a note for the reader."""

import numpy as np

from ..baselines.catalogue import Reference
from ..problems import EnvConfig, Metric
from ..problems.metrics import Values

BEATEN = "It has beaten the reference"
_TOLERANCE = 1e-6  # relative. The searches prove their results more closely than that


def gains(objective: Metric, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """By how much each value beats its bound. It is 0 where it does not, or only by rounding."""
    with np.errstate(invalid="ignore"):
        gain = values - bounds if objective.higher_is_better else bounds - values
    finite = np.abs(bounds[np.isfinite(bounds)])
    typical = finite.mean() if finite.size else 0.0  # for a bound of 0
    margin = _TOLERANCE * np.maximum(np.where(np.isfinite(bounds), np.abs(bounds), 0), typical)
    return np.where(gain > margin, gain, 0.0)


def beaten_note(config: EnvConfig, reference: Reference, values: Values, best: Values) -> str:
    """A note if a policy has beaten the optimum on a frame, or the bound on an episode."""
    if reference.kind not in ("optimum", "bound"):  # with queues, the backlogs differ
        return ""
    objective, bounds = values["objective"], best["bound"]
    if reference.kind == "bound":
        objective, bounds = objective.mean(axis=1), bounds.mean(axis=1)
    if not gains(config.problem.objective, objective, bounds).any():
        return ""
    return false_optimum_note(reference)


def false_optimum_note(reference: Reference) -> str:
    """The note on a policy that has beaten the reference."""
    what = "bound" if reference.kind == "bound" else "optimum"
    return (
        f"{BEATEN} {reference.name}, which is therefore no {what}. Scores are relative to that "
        'reference, and may be above 1. If it is a heuristic, pass kind="rule".'
    )


def not_reproducible_note(config: EnvConfig, reference: Reference, best: Values) -> str:
    """A note if the reference's actions earned other values than the optima that it proved."""
    if "optimum" not in reference.kind:
        return ""
    found, earned = np.where(best["proved"], best["bound"], np.nan), best["objective"]
    objective = config.problem.objective
    if not (gains(objective, found, earned).any() or gains(objective, earned, found).any()):
        return ""
    if not reference.uses_judge:
        return (
            f"The actions of the reference {reference.name} earn other values than it reports, so "
            "scores are not relative to a true optimum. Check that it solves the problem that "
            "judge defines."
        )
    what = "judge" if config.problem is config.problem.base else "utility"
    return (
        f"The {what} gives other values when it is called again, as if it drew random numbers. So "
        "the optimum is only the action with the most favourable noise. No policy can expect to "
        "reach it, not even the baseline optimal, and all scores are too low. Declare the random "
        "numbers as a Field of a problem, so that they are part of the frame."
    )
