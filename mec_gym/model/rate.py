"""Solve the linear program without bounds on the bits: a given set's best rate, (11) to (13)."""

import numpy as np

from .compiled import inner_kernel
from .program import AIRTIME, DEADLINE, DEGRADATION, SERVICE, VALUE
from .sharing import slowdown

# The price, which is the parameter of Dinkelbach's method, is set just above the rate reached, so
# that rounding cannot keep a user whose own link is the bottleneck.
PRICE_MARGIN = 1.0 + 1e-12
_LARGEST = np.finfo(float).max


@inner_kernel
def solve_rate(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    row: int,
    schedule: np.ndarray,
    bits: np.ndarray,
) -> tuple[float, float]:
    """Fill `bits`, and return the weighted rate and t_e.

    By Lemma 1 a scheduled user offloads all that its VM can take, or nothing. Those who offload
    are the ones that satisfy (15): their w/u is above the set's rate. So this drops the others
    until the rate stops rising, which is Dinkelbach's method.
    """
    weight, airtime, service = terms[VALUE, row], terms[AIRTIME, row], terms[SERVICE, row]
    size = 0
    for user in range(len(schedule)):
        size += schedule[user]
    slow = slowdown(curve, shared[DEGRADATION, row], size)

    best_rate, best_price, best_time, price = 0.0, np.inf, np.inf, 0.0
    while True:
        gain, time = 0.0, slow
        for user in range(len(schedule)):
            offloads = schedule[user] & (weight[user] > price * airtime[user])
            # A product in place of a branch, which would be mispredicted half the time.
            speed = service[user] * offloads
            gain += weight[user] * speed
            time += min(airtime[user], _LARGEST) * speed  # a link rate of 0 must not give inf * 0
        if not gain / time > best_rate:
            break
        best_rate, best_price, best_time = gain / time, price, time
        price = best_rate * PRICE_MARGIN

    solo_time = shared[DEADLINE, row] / best_time
    for user in range(len(schedule)):
        offloads = schedule[user] & (weight[user] > best_price * airtime[user])
        bits[user] = service[user] * solo_time * offloads
    return best_rate, solo_time * slow if best_rate > 0 else 0.0
