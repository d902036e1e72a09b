"""The energy problem's least deadline (IV-A) and user classes (IV-B)."""

from typing import Any, NamedTuple

import numpy as np

from .compiled import kernel
from .frame import Frame
from .program import DEGRADATION, HIGH, LOW, VALUE, least_bits, program_of, slowdown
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


def minimum_deadline(frame: Frame) -> Any:
    """T_min of Proposition 5 in seconds: the least feasible deadline, or inf if there is none.

    The left side of (33) jumps when a user stops needing to offload, so T_min need not be a root.
    """
    terms, shared = program_of(frame, "energy")
    fields = frame.as_dict()
    cycles, frequency = (
        fields[name].reshape(terms.shape[1:]).copy() for name in ("cycles_per_bit", "cpu_frequency")
    )
    result = _bisect(terms.copy(), shared[DEGRADATION], cycles, frequency)
    return result.reshape(frame.shape[:-1]) if len(frame.shape) > 1 else result.item()


@kernel
def _bisect(
    terms: np.ndarray, degradations: np.ndarray, cycles: np.ndarray, frequency: np.ndarray
) -> np.ndarray:
    """Positive floats are ordered as their bit patterns are, so 63 halvings end on neighbours."""
    deadlines = np.full(len(degradations), np.inf)
    patterns = deadlines.view(np.int64)
    for row in range(len(deadlines)):
        too_short, enough = -1, patterns[row]
        while enough - too_short > 1:
            patterns[row] = too_short + (enough - too_short) // 2
            for user in range(terms.shape[2]):
                terms[LOW, row, user] = least_bits(
                    terms[HIGH, row, user], cycles[row, user], frequency[row, user], deadlines[row]
                )
            airtime, solo_time, required = least_demand(terms, row)
            if (
                total_time(airtime, solo_time, slowdown(degradations[row], required))
                <= deadlines[row]
            ):
                enough = patterns[row]
            else:
                too_short = patterns[row]
        patterns[row] = enough
    return deadlines
