"""The optimum of any problem whose frames stand alone, by trying every set."""

import numpy as np

from ..model.allocation import schedules_of_numbers
from ..model.checks import check_size
from ..model.frame import Frame
from ..problems import EnvConfig
from ..problems.utility import MAX_ENUMERATED_USERS
from .search import SearchResult

_SETS_AT_ONCE = 2**13


def optimal(frame: Frame, config: EnvConfig) -> np.ndarray:
    """The best of all 2^K sets under the env's own objective, such as a user's utility.

    Args:
        frame: one frame or a batch, of at most 16 users.
        config: the env's, as in `env.unwrapped.config`.

    Returns:
        Boolean schedules of the frame's shape.
    """
    return search_all_sets(config, frame).schedule


def search_all_sets(
    config: EnvConfig, frame: Frame, time_limit: float | None = None
) -> SearchResult:
    """`optimal` with its value. It always ends with a proof, so it has no use for a time limit."""
    users, problem = frame.num_users, config.problem
    check_size("optimal", users, MAX_ENUMERATED_USERS, "a rule or an agent")
    sets = schedules_of_numbers(np.arange(2**users), users)
    count, sign = np.prod(frame.shape[:-1], dtype=int), 2 * problem.objective.higher_is_better - 1
    best, values = np.empty(count, np.int64), np.empty(count)
    at_once = max(_SETS_AT_ONCE // len(sets), 1)
    for first in range(0, count, at_once):
        rows = np.arange(first, min(first + at_once, count))
        frames, parts = frame.take(rows), []
        for some in np.array_split(sets, max(len(sets) // _SETS_AT_ONCE, 1)):
            tries = np.broadcast_to(some, (len(rows), *some.shape))
            parts.append(problem.try_on(config, frames, tries).objective.reshape(len(rows), -1))
        gains = sign * np.concatenate(parts, axis=1)
        best[rows], values[rows] = gains.argmax(axis=1), sign * gains.max(axis=1)
    return SearchResult.of(frame, sets[best], values, values, np.ones(count, np.bool_))
