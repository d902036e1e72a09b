"""Run the branch and bound over a batch, within a time limit."""

import itertools
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from ..model.checks import quantity
from ..model.frame import Frame
from ..model.program import Program
from ..model.threads import run_batch
from ..problems import Problem
from . import branch_and_bound

TIME_LIMIT = 10.0  # s per frame
# The size of a slice: the nodes times users that are searched between two checks of the clock. It
# takes a few milliseconds.
_WORK_PER_SLICE = 20_000
_SLICES_PER_SECOND = 400  # converts a `WorkLimit` to slices


class WorkLimit(float):
    """A deterministic time limit, which the built-in searches count in work and not on the clock.

    So results are reproducible. The number is about the seconds that this work takes.
    `plan_in_hindsight`, whose work is fixed anyway, runs to its end. A user's own search takes the
    number as seconds.
    """


class UnprovedWarning(UserWarning):
    """The search ran out of time, so its schedule may not be the optimum."""


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The best schedule that an exact search found, with a bound on the optimum.

    For one frame the last three fields are Python scalars; for a batch, arrays of its shape.

    Attributes:
        schedule: the best schedule found (the incumbent).
        objective: the objective of that schedule, in the problem's unit.
        bound: a value that no schedule can beat, so a lower bound on a cost and an upper bound on a
            rate. It equals `objective` where `proved`.
        proved: whether the schedule is known to be optimal.
    """

    schedule: np.ndarray
    objective: Any
    bound: Any
    proved: Any

    @classmethod
    def of(cls, frame: Frame, schedules: np.ndarray, *per_frame: np.ndarray) -> "SearchResult":
        """A result in the frame's shape, from flat arrays with one item for each frame.

        `per_frame` are the objectives, the bounds and the `proved` flags, in that order.
        """
        return cls.in_shape(frame.shape, schedules, *per_frame)

    @classmethod
    def in_shape(
        cls, shape: tuple[int, ...], schedules: np.ndarray, *per_frame: np.ndarray
    ) -> "SearchResult":
        """A result from flat arrays, as `of` takes them, whose schedules get this `shape`."""
        values = (each.reshape(shape[:-1]) if shape[:-1] else each.item() for each in per_frame)
        return cls(schedules.reshape(shape), *values)

    def schedule_or_warning(self, details: str) -> np.ndarray:
        """Return the schedule, with an `UnprovedWarning` if it is not proved optimal on all frames.

        `details` is the name of the function to which the warning refers for the bound.
        """
        unproved = np.size(self.proved) - np.count_nonzero(self.proved)
        if unproved:
            warnings.warn(
                f"The time limit ended the search on {unproved} frame(s) before a proof, so the "
                f"schedule may not be optimal. Raise time_limit, or see {details} for the bound.",
                UnprovedWarning,
                stacklevel=3,
            )
        return self.schedule


def seconds_of(time_limit: float | None) -> float:
    """Check a time limit and return it in seconds, with infinity for no limit."""
    unlimited = time_limit is None or time_limit == math.inf
    return math.inf if unlimited else quantity("time_limit", time_limit)


def _slices(seconds: float, by_work: bool) -> Iterator[None]:
    """One item for each slice of a search that fits in the limit."""
    if by_work:
        yield from itertools.repeat(None, round(seconds * _SLICES_PER_SECOND))
        return
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        yield


def search(
    problem: Problem,
    frame: Frame,
    time_limit: float | None,
    solver: ModuleType = branch_and_bound,
    program: Program | None = None,
) -> SearchResult:
    """Run a branch and bound on each frame, and return the best schedules with their bounds.

    `solver` is a module with the functions `search_batch`, `new_tree`, `start_search`, `explore`
    and `gap` (the optimality gap). The default one solves the linear program with bounds on the
    bits, over all sets. The functions work on `program`, which by default is the problem's own.
    """
    program, seconds = program or problem.program_of(frame), seconds_of(time_limit)
    frames, num_users = program.terms.shape[1:]
    nodes = max(_WORK_PER_SLICE // num_users, 1) if seconds else 1
    schedules, proved = np.empty((frames, num_users), np.bool_), np.empty(frames, np.bool_)
    batched = (np.arange(frames), schedules, proved)
    run_batch(
        solver.search_batch, (*program.arrays, nodes), batched, 200 * num_users * schedules.size
    )

    # The few frames that need more than one slice are searched again, under the time limit.
    gaps = np.zeros(frames)
    for row in np.flatnonzero(~proved).tolist():
        tree = solver.new_tree(num_users)
        solver.start_search(*program.arrays, row, tree)
        proved[row] = solver.explore(*program.arrays, row, tree, nodes)
        for _ in _slices(seconds, by_work=isinstance(time_limit, WorkLimit)):
            if proved[row]:
                break
            proved[row] = solver.explore(*program.arrays, row, tree, nodes)
        schedules[row], gaps[row] = tree.best_set, 0.0 if proved[row] else solver.gap(program, tree)
    found = np.ravel(problem.allocate(frame, schedules.reshape(frame.shape)).objective)
    bounds = found + gaps if problem.objective.higher_is_better else np.maximum(found - gaps, 0.0)
    return SearchResult.of(frame, schedules, found, bounds, proved)
