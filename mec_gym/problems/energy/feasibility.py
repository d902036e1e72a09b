"""The least deadline that a frame of tasks can meet (IV-A)."""

import numpy as np

from ...model.compiled import kernel
from ...model.program import DEGRADATION, HIGH, LOW, Fields, Program, least_bits, slowdown
from ...model.walk import least_demand, total_time


def least_deadlines(program: Program, fields: Fields) -> np.ndarray:
    """T_min of each row, in seconds.

    The left side of (33) jumps when a user stops needing to offload, so T_min need not be a root.
    """
    terms, shared = program
    cycles, frequency = (
        fields[name].reshape(terms.shape[1:]).copy() for name in ("cycles_per_bit", "cpu_frequency")
    )
    return _bisect(terms.copy(), shared[DEGRADATION], cycles, frequency)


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
