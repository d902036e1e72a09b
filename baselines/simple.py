"""Baselines that know nothing about the problem: everyone, a coin toss, and trying every set."""

import numpy as np

from ..model.allocation import OBJECTIVE, schedules_of_numbers
from ..model.checks import check_size
from ..model.frame import Frame
from ..model.program import LOW
from ..problems import ENERGY, QUEUE, RATE, Problem
from .network.rules import nearest_server, random_placement

MAX_EXHAUSTIVE_USERS = 20
_SETS_AT_ONCE = 2**14


def offload_all(frame: Frame) -> np.ndarray:
    """Give every user a VM: the paper's all-offloading.

    Args:
        frame: one frame or a batch, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape. For a network frame, which has `start_cost`,
        the placement of `nearest_server`.
    """
    return np.ones(frame.shape, np.bool_) if frame.start_cost is None else nearest_server(frame)


def random_schedule(frame: Frame, seed: int | np.random.Generator | None = None) -> np.ndarray:
    """Give each user a VM with probability 1/2.

    Args:
        frame: one frame or a batch, of shape (..., K).
        seed: a number, or one generator to pass again for a reproducible sequence.

    Returns:
        The schedule, booleans of the frame's shape. For a network frame, which has `start_cost`,
        the placement of `random_placement`.
    """
    if frame.start_cost is not None:
        return random_placement(frame, seed)
    return np.random.default_rng(seed).random(frame.shape) < 0.5


def exhaustive_rate(frame: Frame) -> np.ndarray:
    """The schedule of the highest weighted rate, by trying all 2^K sets.

    Args:
        frame: one frame or a batch, of shape (..., K), with at most 20 users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    return _exhaustive(RATE, frame)


def exhaustive_energy(frame: Frame) -> np.ndarray:
    """The schedule of least energy, by trying all 2^K sets.

    Args:
        frame: with the task fields, of shape (..., K), with at most 20 users.

    Returns:
        The schedule, booleans of the frame's shape. On an infeasible frame, the users who must
        offload.
    """
    return _exhaustive(ENERGY, frame, fallback=ENERGY.program_of(frame).terms[LOW] > 0)


def exhaustive_queue(frame: Frame) -> np.ndarray:
    """The set that serves the most weighted bits now, by trying all 2^K sets.

    Args:
        frame: with `backlog`, of shape (..., K), with at most 20 users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    return _exhaustive(QUEUE, frame)


def _exhaustive(problem: Problem, frame: Frame, fallback: np.ndarray | bool = False) -> np.ndarray:
    num_users = frame.num_users
    check_size("Exhaustive search", num_users, MAX_EXHAUSTIVE_USERS, f"optimal_{problem.name}")
    program = problem.program_of(frame)
    sign = 1.0 if problem.objective.higher_is_better else -1.0
    best = np.full(program.terms.shape[1:], fallback)
    best_values = np.full(len(best), -np.inf)
    for first in range(0, 2**num_users, _SETS_AT_ONCE):
        numbers = np.arange(first, min(first + _SETS_AT_ONCE, 2**num_users))
        sets = schedules_of_numbers(numbers, num_users)
        for row in range(len(best)):
            values = sign * problem.solve(program, np.full(len(sets), row), sets)[1][:, OBJECTIVE]
            if values.max() > best_values[row]:
                best[row], best_values[row] = sets[values.argmax()], values.max()
    return best.reshape(frame.shape)
