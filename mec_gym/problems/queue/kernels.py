"""The queue in compiled code: serve the backlog, then let a Poisson number of tasks arrive."""

import math

import numpy as np

from ...model.allocation import REWARD, record
from ...model.compiled import inner_kernel, kernel
from ...model.program import DEADLINE, DEGRADATION, HIGH, VALUE
from ...model.sharing import slowdown
from ...model.walk import Scratch, new_scratch, walk

DROP_PENALTY = 10.0
# Inverse transform sampling takes one step per task. Above this mean, a normal quantile with a
# Cornish-Fisher correction is used instead.
_LARGEST_INVERTED_MEAN = 500.0


@inner_kernel
def _queue_loop(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
    scratch: Scratch,
) -> None:
    """Serve the backlogs. The reward is left at 0, as it depends on arrivals that no frame has."""
    for item in range(len(rows)):
        row, schedule = rows[item], schedules[item]
        slow = slowdown(curve, shared[DEGRADATION, row], schedule.sum())
        time = walk(terms, row, slow, shared[DEADLINE, row], 0.0, schedule, bits[item], scratch)[0]
        served = 0.0
        for user in range(len(schedule)):
            served += terms[VALUE, row, user] * bits[item, user]
        record(outcomes[item], served, time, 0.0, True, True)


# The working arrays are allocated here, so that the loop itself needs no reference counting.
@kernel
def queue_outcomes(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    _queue_loop(terms, shared, curve, rows, schedules, bits, outcomes, new_scratch(terms.shape[2]))


@inner_kernel
def admit(
    terms: np.ndarray,
    served: np.ndarray,
    arrived: np.ndarray,
    buffer_bits: float,
    left: np.ndarray,
    dropped: np.ndarray,
    backlog: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """Add the arrivals to the buffers, and drop the bits that overflow.

    It fills `left` with the backlog after service, `dropped`, the next `backlog`, and the rewards
    in `outcomes`.
    """
    num_users = served.shape[1]
    for env in range(len(served)):
        cost = 0.0
        for user in range(num_users):
            waiting = terms[HIGH, env, user] - served[env, user]
            offered = waiting + arrived[env, user]
            kept = min(offered, buffer_bits)
            left[env, user], dropped[env, user], backlog[env, user] = waiting, offered - kept, kept
            cost += terms[VALUE, env, user] * (waiting + DROP_PENALTY * (offered - kept))
        outcomes[env, REWARD] = 0.0 - cost / (num_users * buffer_bits)


def poisson_quantiles(uniforms: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Poisson counts from uniforms (frames, K), with one mean per frame."""
    counts = np.empty_like(uniforms)
    large = means > _LARGEST_INVERTED_MEAN
    _invert_poisson(uniforms, np.where(large, 0.0, means), counts)
    if large.any():
        from scipy.special import ndtri  # SciPy is slow to import

        z, mean = ndtri(uniforms[large]), means[large, None]
        correction = (z**2 - 1) / 6 - (z**3 + 2 * z) / (72 * np.sqrt(mean))  # Cornish-Fisher
        counts[large] = np.round(mean + np.sqrt(mean) * z + correction)
    return counts


@inner_kernel
def _invert_poisson(uniforms: np.ndarray, means: np.ndarray, counts: np.ndarray) -> None:
    for row in range(len(means)):
        mean = means[row]
        none = math.exp(-mean)
        one = none * mean
        for user in range(uniforms.shape[1]):
            uniform, below = uniforms[row, user], none + one
            # The common counts 0 and 1 take no branch.
            count, probability = int(uniform > none), one
            while uniform > below and probability > 0:
                count += 1
                probability *= mean / count
                below += probability
            counts[row, user] = count
