"""The best charging and upload shares of a given set, in the wireless-powered problem.

    maximise  L a^(1/3) + sum W tau ln(1 + g a / tau)   subject to   a + sum tau <= 1

L is the sum of the local users' weighted rates at a = 1. A user who offloads has W = w B / (v ln 2)
and g = mu P h^2 / N. `price` is the Lagrange multiplier of the constraint, also called its dual
price. At a given price, each user's best tau / a follows from one equation. Newton's method finds
the price at which the shares add up to 1.
"""

import math

import numpy as np

from ...model.allocation import OUTCOME_COLUMNS, record
from ...model.compiled import inner_kernel, subroutine
from ...model.program import Fields, Program

# Planes of `Program.terms`. LOCAL_RATE, in bit/s without the weight, and SNR, g, are at a = 1.
WEIGHT, CHANNEL_GAIN, LOCAL_RATE, SNR = range(4)
# Planes of `Program.shared`.
BANDWIDTH, OVERHEAD = range(2)
# Further columns of `outcomes`. Each user's upload share follows the charging share.
CHARGE_COLUMN = OUTCOME_COLUMNS
FIRST_UPLOAD_COLUMN = OUTCOME_COLUMNS + 1

REWARD_UNIT = 1e7  # bit/s
# Within these limits, no product of terms overflows or underflows. A smaller term counts as 0.
_LEAST_TERM, _LARGEST_TERM = 1e-100, 1e100
_PRICE_TOLERANCE = 1e-12  # relative
_MAX_ITERATIONS = 200
_LN_2 = math.log(2)


def harvest_program(fields: Fields, shape: tuple[int, ...]) -> Program:
    """The terms of frames whose fields broadcast to `shape`, with the batch axes flattened."""
    terms, shared = np.empty((SNR + 1, *shape)), np.empty((OVERHEAD + 1, *shape[:-1]))
    gain = terms[CHANNEL_GAIN]
    terms[WEIGHT], gain[...] = fields["weight"], fields["channel_gain"]
    shared[BANDWIDTH], shared[OVERHEAD] = fields["bandwidth"], fields["overhead"]
    with np.errstate(all="ignore"):
        harvested = (fields["harvest_efficiency"] * fields["charge_power"])[..., None] * gain
        frequency = np.cbrt(harvested / fields["energy_coefficient"][..., None])
        terms[LOCAL_RATE] = frequency / fields["cycles_per_bit"]
        terms[SNR] = harvested * gain / fields["noise_power"][..., None]
        largest_rate = np.max(shared[BANDWIDTH] / shared[OVERHEAD], initial=0)
    if not (terms.max(initial=0) <= _LARGEST_TERM and largest_rate <= _LARGEST_TERM):
        raise ValueError(
            f"A weight, a rate or a signal-to-noise ratio is above {_LARGEST_TERM:g}. Check that "
            "channel_gain and the constants are in SI units."
        )
    return Program(terms.reshape(len(terms), -1, shape[-1]), shared.reshape(len(shared), -1))


@subroutine
def rate_per_nat(shared: np.ndarray, row: int) -> float:
    """B / (v ln 2): the bit/s of an upload with a spectral efficiency of 1 nat/s/Hz."""
    return shared[BANDWIDTH, row] / (shared[OVERHEAD, row] * _LN_2)


@subroutine
def upload_weight(terms: np.ndarray, shared: np.ndarray, row: int, user: int) -> float:
    """The factor W of the user's upload rate, or 0 if its upload adds nothing to the objective."""
    weight = terms[WEIGHT, row, user] * rate_per_nat(shared, row)
    return weight if min(weight, terms[SNR, row, user]) >= _LEAST_TERM else 0.0


@subroutine
def weighted_local_rate(terms: np.ndarray, row: int, user: int) -> float:
    """The user's weighted local computing rate at a = 1, which is its term in L."""
    return terms[WEIGHT, row, user] * terms[LOCAL_RATE, row, user]


@subroutine
def best_spectral_efficiency(relative_price: float) -> tuple[float, float]:
    """Return ln(1 + x) and 1 / x, where x is the signal-to-noise ratio of a user's best upload.

    With z = ln(1 + x), the best upload share has z - 1 + exp(-z) = price / W.
    """
    if relative_price < 2:
        root = math.sqrt(2 * relative_price)
        # The first terms of the solution's power series.
        nats = root * (1 + root * (1 / 6 + root * (1 / 36 + root * (1 / 270 + root * (1 / 4320)))))
        if root < 0.01:  # where the series is exact, and the equation would lose digits
            return nats, 1 / math.expm1(nats)
    else:
        nats = relative_price + 1
        if nats > 40:  # where exp(-z) is below the rounding error
            return nats, math.exp(-nats)
        nats -= math.exp(-nats)
    snr = step = 0.0
    for _ in range(2):  # Halley's method, which triples the correct digits
        snr = math.expm1(nats)
        slope = snr / (1 + snr)
        error = nats - slope - relative_price
        step = error * slope / (slope * slope - error * (1 - slope) / 2)
        nats -= step
    return nats, 1 / (snr - step * (1 + snr))


@inner_kernel
def solve_set(
    terms: np.ndarray,
    shared: np.ndarray,
    row: int,
    schedule: np.ndarray,
    nats: np.ndarray,
    upload_shares: np.ndarray,
) -> tuple[float, float, float]:
    """The objective, the charging share and the Lagrange multiplier, for one set.

    It fills `upload_shares`, and `nats` with the spectral efficiency of each upload.
    """
    local = upload_bound = 0.0
    uploaders = 0
    for user in range(len(schedule)):
        nats[user] = upload_shares[user] = 0.0
        weight = upload_weight(terms, shared, row, user)
        if not schedule[user]:
            local += weighted_local_rate(terms, row, user)
        elif weight > 0:
            upload_bound += weight * math.log1p(terms[SNR, row, user])
            uploaders += 1
    if not uploaders:
        return local, 1.0, local / 3

    # The price lies between a third of the objective and all of it. The objective is at most
    # local + upload_bound, and at least half of any one term of that sum.
    low, high = (local + upload_bound) / (6 * uploaders + 6), local + upload_bound
    price, upload_time = (local + upload_bound) / 3, 0.0
    for _ in range(_MAX_ITERATIONS):
        upload_time, marginal, slope = _at_price(
            terms, shared, row, schedule, local, price, nats, upload_shares
        )
        if marginal > price:
            low = price
        else:
            high = price
        step = math.log(marginal / price) / (1 - slope * price / marginal)  # in the logarithm
        if abs(step) <= _PRICE_TOLERANCE or high - low <= _PRICE_TOLERANCE * high:
            break
        price *= math.exp(step)
        if not low < price < high:
            price = math.sqrt(low) * math.sqrt(high)

    charge_share = 1 / (1 + upload_time)
    objective = local * charge_share ** (1 / 3)
    for user in range(len(schedule)):
        upload_shares[user] *= charge_share
        objective += upload_weight(terms, shared, row, user) * upload_shares[user] * nats[user]
    return objective, charge_share, price


@subroutine
def _at_price(
    terms: np.ndarray,
    shared: np.ndarray,
    row: int,
    schedule: np.ndarray,
    local: float,
    price: float,
    nats: np.ndarray,
    upload_times: np.ndarray,
) -> tuple[float, float, float]:
    """The sum of tau / a, the marginal value of charging, and its derivative in the price.

    At the optimum that value equals the price. This fills `nats`, and `upload_times` with tau / a.
    """
    upload_time = time_slope = surplus = 0.0
    # Users of equal weight have the same x. So the results for the last two weights are cached.
    latest = earlier = (0.0, 0.0, 0.0)
    for user in range(len(schedule)):
        weight = upload_weight(terms, shared, row, user) if schedule[user] else 0.0
        if weight > 0:
            if weight == earlier[0]:
                latest, earlier = earlier, latest
            elif weight != latest[0]:
                efficiency, inverse_snr = best_spectral_efficiency(price / weight)
                latest, earlier = (weight, efficiency, inverse_snr), latest
            _, nats[user], inverse_snr = latest
            time = upload_times[user] = terms[SNR, row, user] * inverse_snr
            upload_time += time
            time_slope -= time * (1 + inverse_snr) ** 2 / weight
            surplus += weight * time / (1 + inverse_snr)
    of_local = local / 3 * (1 + upload_time) ** (2 / 3)
    slope = 2 / 3 * of_local / (1 + upload_time) * time_slope - upload_time
    return upload_time, of_local + surplus, slope


@inner_kernel
def harvest_outcomes(
    terms: np.ndarray,
    shared: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """The batch kernel. `bits` gets what each user computes or uploads in a second."""
    for item in range(len(rows)):
        row, schedule, rates = rows[item], schedules[item], bits[item]
        upload_shares = outcomes[item, FIRST_UPLOAD_COLUMN:]
        objective, charge_share, _ = solve_set(terms, shared, row, schedule, rates, upload_shares)
        local_speed = charge_share ** (1 / 3)
        for user in range(len(schedule)):
            if not schedule[user]:
                rates[user] = terms[LOCAL_RATE, row, user] * local_speed
            else:
                rates[user] *= rate_per_nat(shared, row) * upload_shares[user]
        record(outcomes[item], objective, 0.0, objective / REWARD_UNIT, True, True)
        outcomes[item, CHARGE_COLUMN] = charge_share
