"""Baselines for any problem: all local, all offloading, random actions and exhaustive search."""

import math
from collections.abc import Callable

import numpy as np

from ..model.allocation import OBJECTIVE
from ..model.checks import check_size
from ..model.frame import Frame
from ..model.program import LOW
from ..problems import ENERGY, NETWORK, QUEUE, RATE, TASKS, ActionKind, EnvConfig, Problem, YesOrNo
from .network.rules import nearest_server, random_placement
from .search import SearchResult

MAX_EXHAUSTIVE_USERS = 20
_ACTIONS_AT_ONCE = 2**13


def all_local(frame: Frame, config: EnvConfig | None = None) -> np.ndarray:
    """Let nobody offload, so that each user computes on its own CPU.

    Args:
        frame: one frame or a batch, of shape (..., K), or with servers (..., M, K).
        config: the env's config. It is needed only for a problem of your own.

    Returns:
        The schedule, booleans of shape (..., K).
    """
    return np.zeros(_action_shape(frame, config), np.bool_)


def offload_all(frame: Frame, config: EnvConfig | None = None) -> np.ndarray:
    """Give every user a VM: the paper's all-offloading.

    Args:
        frame: one frame or a batch, of shape (..., K).
        config: the env's config. It is needed only for a problem of your own.

    Returns:
        The schedule, booleans of the frame's shape. Where users pick servers, the placement of
        `nearest_server`.
    """
    if config.picks_server if config else _has_servers(frame):
        return nearest_server(frame)
    return np.ones(_action_shape(frame, config), np.bool_)


def random_schedule(
    frame: Frame, seed: int | np.random.Generator | None = None, config: EnvConfig | None = None
) -> np.ndarray:
    """Give each user a VM with probability 1/2.

    Args:
        frame: one frame or a batch, of shape (..., K).
        seed: a number, or one generator to pass again for a reproducible sequence.
        config: the env's config. It is needed only for a problem of your own.

    Returns:
        The schedule, booleans of the frame's shape. Where users have more choices, as on the
        network, all are equally likely. Continuous actions are uniform from -1 to 1.
    """
    if not config and _has_servers(frame):
        return random_placement(frame, seed)
    kind = config.action if config else YesOrNo()
    return kind.random(np.random.default_rng(seed), _action_shape(frame, config))


def _has_servers(frame: Frame) -> bool:
    return NETWORK.is_its_frame(frame) or TASKS.is_its_frame(frame)


def _action_shape(frame: Frame, config: EnvConfig | None) -> tuple[int, ...]:
    if config:
        axes = len(config.problem.frame_shape(config))
    elif _has_servers(frame):
        axes = 2
    else:
        axes = 1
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
        frame: one frame or a batch, with the task fields, of shape (..., K), with at most 20 users.

    Returns:
        The schedule, booleans of the frame's shape. On an infeasible frame, the users who must
        offload.
    """
    return exhaustive(ENERGY, frame, fallback=ENERGY.program_of(frame).terms[LOW] > 0)


def exhaustive_queue(frame: Frame) -> np.ndarray:
    """The set that serves the most weighted bits now, by trying all 2^K sets.

    Args:
        frame: one frame or a batch, with `backlog`, of shape (..., K), with at most 20 users.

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

    best, values = _best_actions(problem, YesOrNo(), frame.shape, objectives)
    return np.where(np.isinf(values)[:, None], fallback, best).reshape(frame.shape)


def optimal(frame: Frame, config: EnvConfig) -> np.ndarray:
    """The best of all actions under the env's own objective, such as a user's utility.

    Args:
        frame: one frame or a batch, with at most 65,536 actions: 16 users with a binary choice.
        config: the env's config, `env.unwrapped.config`.

    Returns:
        The actions, of shape (..., K).
    """
    return enumerate_actions(config, frame).schedule


def enumerate_actions(
    config: EnvConfig, frame: Frame, time_limit: float | None = None
) -> SearchResult:
    """The best of all actions and its objective, as a `SearchResult`.

    The enumeration always runs to its end, so `time_limit` is ignored.
    """
    config, shape = config.for_frame(frame), _action_shape(frame, config)
    if reason := config.why_not_enumerated:
        raise ValueError(f"optimal cannot try all actions, as {reason}. Use a rule or an agent.")
    problem = config.problem

    def objectives(rows: np.ndarray, actions: np.ndarray) -> np.ndarray:
        candidates = np.broadcast_to(actions, (len(rows), *actions.shape))
        return problem.try_on(config, frame.take(rows, len(problem.axes)), candidates).objective

    best, values = _best_actions(problem, config.action, shape, objectives)
    return SearchResult.in_shape(shape, best, values, values, np.ones(len(best), np.bool_))


def _best_actions(
    problem: Problem,
    kind: ActionKind,
    shape: tuple[int, ...],
    objectives: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's best action and its objective, where the actions have `shape` (..., K).

    `objectives(rows, actions)` gives the objective of each given action on each given frame.
    """
    users, frames = shape[-1], math.prod(shape[:-1])
    total, sign = kind.count(users), 1 if problem.objective.higher_is_better else -1
    assert total is not None
    starts = range(0, total, _ACTIONS_AT_ONCE)  # in parts, so that the memory stays small
    at_once = max(_ACTIONS_AT_ONCE // total, 1)
    winners, gains = np.empty((len(starts), frames), np.int64), np.empty((len(starts), frames))
    for part, start in enumerate(starts):
        numbers = np.arange(start, min(start + _ACTIONS_AT_ONCE, total))
        actions = kind.numbered(numbers, users)
        for first in range(0, frames, at_once):
            rows = np.arange(first, min(first + at_once, frames))
            found = sign * objectives(rows, actions).reshape(len(rows), len(numbers))
            winners[part, rows], gains[part, rows] = numbers[found.argmax(1)], found.max(1)
    best = winners[gains.argmax(0), np.arange(frames)]
    return kind.numbered(best, users), sign * gains.max(0)
