"""The network in compiled code: features of user-server pairs, and results of placements."""

import math

import numpy as np

from ...model.allocation import OUTCOME_COLUMNS, record
from ...model.compiled import inner_kernel, kernel
from ...model.program import AIRTIME, Fields, Program
from ...model.rate import solve_rate
from .. import features as seen
from ..features import Feature, Features
from ..rate import REWARD_UNIT
from ..steps import Step

SPEED = Feature("speed")  # v / (v + 10 m/s)
APPROACH = Feature("approach")  # 1 heading straight for the site, 0 straight away, 1/2 standing
HOSTED = Feature("hosted")
FEATURES = (
    seen.WEIGHT,
    seen.AIRTIME,
    seen.SERVICE_RATE,
    seen.DEGRADATION,
    Feature("start_cost", 4e7),  # weighted bit/s
    Feature("distance", 100.0),  # m
    SPEED,
    APPROACH,
    HOSTED,
)
_SPEED, _APPROACH, _HOSTED, _WIDTH = range(6, 10)
_HALF_SPEED = 10.0  # m/s
# Further columns of the outcomes.
TOTAL_RATE, STARTS = OUTCOME_COLUMNS, OUTCOME_COLUMNS + 1


def observe_slots(
    shown: Features, fields: Fields, program: Program, shape: tuple[int, ...]
) -> np.ndarray:
    """Compute the features (steps, envs, K, M, features) of slots of `shape` (steps, envs, M, K).

    `shown` is `FEATURES`, perhaps with other reference values. `hosted`, the last, is left at NaN.
    """
    values = dict(fields) | {
        "airtime": program.terms[AIRTIME].reshape(shape),
        "degradation": fields["degradation"][..., None],
        "start_cost": fields["start_cost"][..., None],
    }
    steps, envs, servers, users = shape
    pairs = np.empty((steps, envs, users, servers, _WIDTH), np.float32)
    for column, feature in enumerate(shown[:_SPEED]):
        _fill_column(np.array(feature.of(values[feature.name]), ndmin=4, order="C"), column, pairs)
    _fill_motion(fields["position"], fields["velocity"], fields["sites"], pairs)
    return pairs


@inner_kernel
def _fill_column(values: np.ndarray, column: int, pairs: np.ndarray) -> None:
    """Broadcast and transpose at once. NumPy is slow at both when the last axes are short."""
    steps, envs, users, servers, _ = pairs.shape
    by_step, by_env = values.shape[0] > 1, values.shape[1] > 1
    by_server, by_user = values.shape[2] > 1, values.shape[3] > 1
    for step in range(steps):
        for env in range(envs):
            own, out = values[step * by_step, env * by_env], pairs[step, env]
            for user in range(users):
                for server in range(servers):
                    out[user, server, np.uint64(column)] = own[
                        np.uint64(server * by_server), np.uint64(user * by_user)
                    ]


@inner_kernel
def _fill_motion(
    position: np.ndarray, velocity: np.ndarray, sites: np.ndarray, pairs: np.ndarray
) -> None:
    steps, envs, users, servers, _ = pairs.shape
    for step in range(steps):
        for env in range(envs):
            for user in range(users):
                x, y = position[step, env, user, 0], position[step, env, user, 1]
                east, north = velocity[step, env, user, 0], velocity[step, env, user, 1]
                speed, out = math.sqrt(east * east + north * north), pairs[step, env, user]
                for server in range(servers):
                    to_east, to_north = sites[server, 0] - x, sites[server, 1] - y
                    lengths = speed * math.sqrt(to_east * to_east + to_north * to_north)
                    cosine = (east * to_east + north * to_north) / max(lengths, 1e-12)
                    out[server, _SPEED] = speed / (speed + _HALF_SPEED)
                    out[server, _APPROACH] = min(max(0.5 + 0.5 * cosine, 0.0), 1.0)
                    out[server, _HOSTED] = np.nan


def motion_of(speed: np.ndarray, approach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert the features `speed` and `approach` back to m/s and to a cosine.

    The cosine is that of the angle between the user's velocity and the direction to the site.
    """
    return _HALF_SPEED * speed / np.maximum(1 - speed, 1e-7), 2 * approach - 1


@inner_kernel
def fill_hosted(hosted: np.ndarray, column: int, width: int, observations: np.ndarray) -> None:
    """Write hosted (envs, M, K) to one of `width` features of flat observations (envs, size)."""
    envs, servers, users = hosted.shape
    for env in range(envs):
        for user in range(users):
            for server in range(servers):
                pair = user * servers + server
                observations[env, np.uint64(pair * width + column)] = hosted[env, server, user]


def place(
    program: Program,
    slots: np.ndarray,
    hosted: np.ndarray,
    start_cost: np.ndarray,
    placements: np.ndarray,
) -> Step:
    """Compute the results of placements (n, K) in the given slots.

    Slot s has the program's rows s M to s M + M - 1, and `start_cost[s]`. `hosted` is (n, M, K).
    """
    count, servers, users = hosted.shape
    outcomes, now_hosted = np.empty((count, STARTS + 1)), np.empty(hosted.shape)
    bits, compute_time = np.zeros((count, users)), np.empty((count, servers))
    results = now_hosted, outcomes, bits, compute_time
    _place(*program.arrays, slots, hosted, start_cost, placements, *results)
    return Step(outcomes, {"bits": bits, "compute_time": compute_time}, {"hosted": now_hosted})


@kernel
def _place(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    slots: np.ndarray,
    hosted: np.ndarray,
    start_cost: np.ndarray,
    placements: np.ndarray,
    now_hosted: np.ndarray,
    outcomes: np.ndarray,
    bits: np.ndarray,
    compute_time: np.ndarray,
) -> None:
    count, servers, users = hosted.shape
    schedule, own_bits = np.empty(users, np.bool_), np.empty(users)
    for item in range(count):
        total, starts, price = 0.0, 0, 0.0
        for server in range(servers):
            row, started = slots[item] * servers + server, 0
            for user in range(users):
                schedule[user] = placements[item, user] == server + 1
                started += schedule[user] & (hosted[item, server, user] == 0)
                now_hosted[item, server, user] = schedule[user]
            rate, compute_time[item, server] = solve_rate(
                terms, shared, curve, row, schedule, own_bits
            )
            for user in range(users):
                bits[item, user] += own_bits[user]
            total += rate
            starts += started
            price += started * start_cost[slots[item], server]
        objective, outcomes[item, TOTAL_RATE], outcomes[item, STARTS] = total - price, total, starts
        record(outcomes[item], objective, 0.0, objective / REWARD_UNIT, True, True)
