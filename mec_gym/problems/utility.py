"""A user's own objective, on the frames and the observation of another problem."""

import dataclasses
import reprlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..drawing import Picture
from ..drawing.timeline import Timeline
from ..drawing.user_table import UserTable
from ..files.modules import with_error_context
from ..model.frame import Frame
from .base import EnvConfig, Problem
from .metrics import ANY, EXACT_SHARE, SCORE, Metric, Sums, Values, mean_of
from .steps import Block, Decision, State, Step

REGRET = Metric("regret", "regret", higher_is_better=False)
_HOW_TO_PENALISE = (
    "A utility must be finite. An infeasible schedule has infinite energy, so give it a finite "
    "penalty: with allocation = allocate_energy(frame, schedule), return "
    "np.where(allocation.feasible, -allocation.objective, -1.0)"
)
# The members that `Utility` takes unchanged from its base problem.
_TAKEN_FROM_BASE = (
    *("keywords", "fields", "own_fields", "carried", "axes", "features", "info_columns", "trail"),
    *("action", "choices", "action_space", "checked_actions", "observation_space"),
    *("has_program", "program", "solve", "observe_program", "_block_of", "_allocate_program"),
    *("new_stream", "new_block", "constant_fields", "check_start_frame", "observe"),
    *("attribute_names", "per_env", "attributes", "supports_sharing", "solved_action"),
)

Function = Callable[[Frame, np.ndarray], Any]


_named: dict[str, Function] = {}  # every utility that an env spec in this process refers to


def is_relative(metric: Metric) -> bool:
    """Whether a metric is relative to the reference, so that plots show the optimality gap."""
    return metric.name in (SCORE.name, REGRET.name)


class UtilityName(str):
    """A utility's name, "module:name", which an env's spec can store as JSON.

    The attribute `function` is the utility itself.
    """

    function: Function

    @classmethod
    def of(cls, function: Function) -> "UtilityName":
        """The name of a function, or of a callable object's class."""
        name = cls(_name_of(function))
        name.function = _named[str(name)] = function
        return name


def _name_of(function: Function) -> str:
    named = function if hasattr(function, "__qualname__") else type(function)
    name = f"{named.__module__}:{named.__qualname__}"
    # Different lambdas or objects can have the same name, so the id tells them apart.
    return name if _named.get(name, function) is function else f"{name}@{id(function):x}"


def with_utility(base: Problem, utility: Any) -> Problem:
    """The problem of maximising `utility` on the frames of `base`, or `base` if it is None."""
    if isinstance(utility, str):  # the name may come from a file, so never import it
        if not isinstance(utility, UtilityName) and utility not in _named:
            raise ValueError(
                f"The utility {utility!r} is not known here. Import the module that registers its "
                "env first, or pass the function itself as utility=."
            )
        utility = utility.function if isinstance(utility, UtilityName) else _named[utility]
    if utility is not None and not callable(utility):
        raise ValueError(
            f"utility must be a function of (frame, schedule), got {reprlib.repr(utility)}"
        )
    return base if utility is None else Utility(base, utility)


class Utility(Problem):
    """Maximise `function(frame, schedule)`. Nothing is masked, as a mask could hide its optimum."""

    name = "utility"
    summary = "Maximise a function of your own."
    objective = Metric("objective", "utility", limits=ANY)
    quantity = "utility"
    metrics = (objective, REGRET, SCORE._replace(limits=(-np.inf, 1.0)), EXACT_SHARE)
    why_no_fairness = "a utility does not say which bits each user gets"

    def __init__(self, base: Problem, function: Function) -> None:
        super().__init__()
        self._base, self.function = base, function
        for name in _TAKEN_FROM_BASE:
            setattr(self, name, getattr(base, name))

    @property
    def base(self) -> Problem:
        return self._base

    @property
    def independent_frames(self) -> bool:
        return self._base.independent_frames

    def value(self, frames: Frame, schedules: np.ndarray) -> np.ndarray:
        """The utility (n,) of n schedules on n frames. An invalid result raises a ValueError."""
        name = f"The utility {_name_of(self.function)}"
        result = np.asarray(with_error_context(name, self.function)(frames, schedules.copy()))
        if result.dtype.kind not in "biuf":
            raise ValueError(f"{name} must return numbers, got {reprlib.repr(result.tolist())}")
        if result.shape != schedules.shape[:-1]:
            raise ValueError(
                f"{name} must return one number per schedule, of shape {schedules.shape[:-1]}, got "
                f"shape {result.shape}. It is called on batches, so sum over users with sum(-1)."
            )
        if not (finite := np.isfinite(result)).all():
            schedule = reprlib.repr(schedules[finite.argmin()].astype(int).tolist())
            wrong = result[finite.argmin()]
            raise ValueError(f"{name} returned {wrong} for {schedule}. {_HOW_TO_PENALISE}")
        return result.astype(np.float64)

    def judge(
        self, config: EnvConfig, block: Block, rows: np.ndarray, state: State, actions: np.ndarray
    ) -> Step:
        values = self.value(block.frames_at(rows, state), actions)
        return self._base.judge(config, block, rows, state, actions).valued_at(values, values)

    def picture(self, config: EnvConfig, decisions: Sequence[Decision]) -> Picture:
        """The base problem's picture, with the utility in its title."""
        picture, last = self._base.picture(config, decisions), decisions[-1]
        if not isinstance(picture, Timeline | UserTable):  # only these have a title
            return picture
        if last.action is None or last.step is None:
            return picture
        title = self._title(config.num_users, last.action, last.step.objective[0])
        return dataclasses.replace(picture, title=f"{title}. Below, the {self._base.name} problem")

    def describe(self, value: float) -> str:
        return f"{value:.5g}"

    def main_metric(self, config: EnvConfig) -> Metric:
        return self.objective if config.why_not_enumerated else REGRET

    def record(self, config: EnvConfig, frames: Frame | None, step: Step) -> dict[str, np.ndarray]:
        return {"objective": step.objective}

    def standing(self, objective: Any, optimum: Any) -> dict[str, np.ndarray]:
        """The regret and the score. Both are NaN where no optimum is known."""
        score = objective / optimum if (optimum > 0).all() else np.full_like(objective, np.nan)
        return {"regret": optimum - objective, "score": score}

    def per_frame(self, values: Values, best: Values) -> dict[str, np.ndarray]:
        return {"optimum": best["bound"]} | self.standing(values["objective"], best["bound"])

    def measure(self, values: Values, best: Values) -> dict[str, Sums]:
        exact = values["regret"] <= 1e-9 * np.abs(best["bound"])
        return {name: mean_of(values[name]) for name in ("objective", "regret", "score")} | {
            "exact_share": mean_of(exact, ~np.isnan(best["bound"]))
        }
