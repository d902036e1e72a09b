"""The energy problem's least deadline (IV-A) and user classes (IV-B)."""

from typing import Any, NamedTuple

import numpy as np

from .compiled import inner_kernel
from .frame import Frame
from .program import DEADLINE, DEGRADATION, LOW, VALUE, least_bits, program_of, slowdown
from .walk import least_demand, total_time


class UserClasses(NamedTuple):
    """Boolean masks of the frame's shape. theta = 0 counts as theta > 0."""

    m0: np.ndarray  # must offload, at a loss of energy
    m1: np.ndarray  # must offload, and saves energy
    n0: np.ndarray  # need not offload, and would lose energy
    n1: np.ndarray  # need not offload, but would save energy: the only free choice


def user_classes(frame: Frame) -> UserClasses:
    terms = program_of(frame, "energy").terms
    must, saves = (terms[LOW] > 0).reshape(frame.shape), (terms[VALUE] > 0).reshape(frame.shape)
    return UserClasses(must & ~saves, must & saves, ~must & ~saves, ~must & saves)


@inner_kernel
def is_feasible(terms: np.ndarray, shared: np.ndarray, row: int) -> bool:
    """Whether the left side of (33) is at most T."""
    airtime, solo_time, required = least_demand(terms, row)
    slow = slowdown(shared[DEGRADATION, row], required)
    return total_time(airtime, solo_time, slow) <= shared[DEADLINE, row]


@inner_kernel
def _fill_feasible(terms: np.ndarray, shared: np.ndarray, feasible: np.ndarray) -> None:
    for row in range(len(feasible)):
        feasible[row] = is_feasible(terms, shared, row)


def minimum_deadline(frame: Frame) -> Any:
    """T_min of Proposition 5 in seconds: the least feasible deadline, or inf if there is none.

    The left side of (33) jumps when a user stops needing to offload, so T_min need not be a root.
    """
    terms, shared = (array.copy() for array in program_of(frame, "energy"))
    fields, batch_shape = frame.as_dict(), frame.shape[:-1]
    feasible = np.empty(shared.shape[1], np.bool_)
    # Positive floats are ordered as their bit patterns are, so 63 halvings end on neighbours.
    too_short = np.full(len(feasible), -1, np.int64)
    enough = np.full(len(feasible), np.inf).view(np.int64)
    while (enough - too_short > 1).any():
        middle = np.maximum(too_short + (enough - too_short) // 2, 0)
        shared[DEADLINE] = middle.view(np.float64)
        low = least_bits(fields, shared[DEADLINE].reshape(batch_shape))
        terms[LOW] = low.reshape(terms[LOW].shape)
        _fill_feasible(terms, shared, feasible)
        enough, too_short = (
            np.where(feasible, middle, enough),
            np.where(feasible, too_short, middle),
        )
    result = enough.view(np.float64).reshape(batch_shape)
    return result if batch_shape else float(result)
