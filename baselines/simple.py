"""Baselines that know nothing about the problem: everyone, a coin toss, and trying every set."""

import numpy as np

from ..model.allocation import OBJECTIVE, schedules_of_numbers
from ..model.checks import check_size
from ..model.frame import Frame
from ..model.program import LOW
from ..problems import ENERGY, NETWORK, QUEUE, RATE, EnvConfig, Problem
from .network.rules import nearest_server, random_placement

MAX_EXHAUSTIVE_USERS = 20
_SETS_AT_ONCE = 2**14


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
