"""Baselines that know nothing about the problem: everyone, a coin toss, and trying every set."""

import numpy as np

from ..model.allocation import OBJECTIVE, schedules_of_numbers
from ..model.checks import check_size
from ..model.frame import Frame
from ..model.program import LOW
from ..problems import ENERGY, QUEUE, RATE, Problem

MAX_EXHAUSTIVE_USERS = 20
_SETS_AT_ONCE = 2**14


def offload_all(frame: Frame) -> np.ndarray:
    """All-offloading of section V."""
    return np.ones(frame.shape, np.bool_)


def random_schedule(frame: Frame, seed: int | np.random.Generator | None = None) -> np.ndarray:
    """Each user with probability 1/2. Pass one generator to get a reproducible sequence."""
    return np.random.default_rng(seed).random(frame.shape) < 0.5


def exhaustive_rate(frame: Frame) -> np.ndarray:
    """The best of all 2^K sets for (P1)."""
    return _exhaustive(RATE, frame)


def exhaustive_energy(frame: Frame) -> np.ndarray:
    """The best of all 2^K sets for (P2), or the users with lo > 0 if none is feasible."""
    return _exhaustive(ENERGY, frame, fallback=ENERGY.program_of(frame).terms[LOW] > 0)


def exhaustive_queue(frame: Frame) -> np.ndarray:
    """The one of all 2^K sets that serves the most weighted bits."""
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
