"""Baselines that know nothing about the problem: everyone, a coin toss, and trying every set."""

import math
from collections.abc import Callable

import numpy as np

from ..model.allocation import OBJECTIVE, schedules_of_numbers
from ..model.checks import check_size
from ..model.frame import Frame
from ..model.program import LOW
from ..problems import ENERGY, NETWORK, QUEUE, RATE, EnvConfig, Problem
from ..problems.utility import MAX_ENUMERATED_USERS
from .network.rules import nearest_server, random_placement
from .search import SearchResult

MAX_EXHAUSTIVE_USERS = 20
_SETS_AT_ONCE = 2**13


def offload_all(frame: Frame, config: EnvConfig | None = None) -> np.ndarray:
    """Give every user a VM: the paper's all-offloading.

    Args:
        frame: one frame or a batch, of shape (..., K).
        config: the env's, if its problem is one of your own.

    Returns:
        The schedule, booleans of the frame's shape. Where users pick servers, the placement of
        `nearest_server`.
    """
    if config.picks_server if config else NETWORK.is_its_frame(frame):
        return nearest_server(frame)
    return np.ones(_action_shape(frame, config), np.bool_)


def random_schedule(
    frame: Frame, seed: int | np.random.Generator | None = None, config: EnvConfig | None = None
) -> np.ndarray:
    """Give each user a VM with probability 1/2.

    Args:
        frame: one frame or a batch, of shape (..., K).
        seed: a number, or one generator to pass again for a reproducible sequence.
        config: the env's, if its problem is one of your own.

    Returns:
        The schedule, booleans of the frame's shape. Where users have more choices, as on the
        network, each is as likely as the others.
    """
    if not config and NETWORK.is_its_frame(frame):
        return random_placement(frame, seed)
    rng, shape = np.random.default_rng(seed), _action_shape(frame, config)
    if config and not config.is_yes_or_no:
        return rng.integers(config.choices, size=shape)
    return rng.random(shape) < 0.5


def _action_shape(frame: Frame, config: EnvConfig | None) -> tuple[int, ...]:
    axes = len(config.problem.frame_shape(config)) if config else 1
    return (*frame.shape[:-axes], frame.num_users)


def exhaustive_rate(frame: Frame) -> np.ndarray:
    """The schedule of the highest weighted rate, by trying all 2^K sets.

    Args:
        frame: one frame or a batch, of shape (..., K), with at most 20 users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    return exhaustive(RATE, frame)


def exhaustive_energy(frame: Frame) -> np.ndarray:
    """The schedule of least energy, by trying all 2^K sets.

    Args:
        frame: with the task fields, of shape (..., K), with at most 20 users.

    Returns:
        The schedule, booleans of the frame's shape. On an infeasible frame, the users who must
        offload.
    """
    return exhaustive(ENERGY, frame, fallback=ENERGY.program_of(frame).terms[LOW] > 0)


def exhaustive_queue(frame: Frame) -> np.ndarray:
    """The set that serves the most weighted bits now, by trying all 2^K sets.

    Args:
        frame: with `backlog`, of shape (..., K), with at most 20 users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    return exhaustive(QUEUE, frame)


def exhaustive(problem: Problem, frame: Frame, fallback: np.ndarray | bool = False) -> np.ndarray:
    """The best of all sets, or `fallback` (frames, K) where none is feasible."""
    num_users = frame.num_users
    check_size("Exhaustive search", num_users, MAX_EXHAUSTIVE_USERS, f"optimal_{problem.name}")
    program = problem.program_of(frame)

    def objectives(rows: np.ndarray, sets: np.ndarray) -> np.ndarray:
        pairs = rows.repeat(len(sets)), np.tile(sets, (len(rows), 1))
        return problem.solve(program, *pairs)[1][:, OBJECTIVE]

    best, values = _best_sets(problem, frame, objectives)
    return np.where(np.isinf(values)[:, None], fallback, best).reshape(frame.shape)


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

    def objectives(rows: np.ndarray, sets: np.ndarray) -> np.ndarray:
        tries = np.broadcast_to(sets, (len(rows), *sets.shape))
        return problem.try_on(config, frame.take(rows), tries).objective

    best, values = _best_sets(problem, frame, objectives)
    return SearchResult.of(frame, best, values, values, np.ones(len(best), np.bool_))


def _best_sets(
    problem: Problem, frame: Frame, objectives: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's best set and its objective. `objectives(rows, sets)` has those of all pairs."""
    users, count = frame.num_users, math.prod(frame.shape[:-1])
    sign = 1 if problem.objective.higher_is_better else -1
    size = min(2**users, _SETS_AT_ONCE)  # of a part of the sets, so that the memory stays small
    parts, at_once = 2**users // size, _SETS_AT_ONCE // size
    winners, gains = np.empty((parts, count), np.int64), np.empty((parts, count))
    for part in range(parts):
        numbers = part * size + np.arange(size)
        sets = schedules_of_numbers(numbers, users)
        for first in range(0, count, at_once):
            rows = np.arange(first, min(first + at_once, count))
            found = sign * objectives(rows, sets).reshape(len(rows), size)
            winners[part, rows], gains[part, rows] = numbers[found.argmax(1)], found.max(1)
    best = winners[gains.argmax(0), np.arange(count)]
    return schedules_of_numbers(best, users), sign * gains.max(0)
