"""What an agent sees of the network: some features for each pair of a user and a server."""

import math

import numpy as np

from ...model.compiled import inner_kernel
from ...model.program import AIRTIME, Fields, Program
from .. import features as seen
from ..features import Feature, Features

HOSTED = Feature("hosted")
FEATURES = (
    seen.WEIGHT,
    seen.AIRTIME,
    seen.SERVICE_RATE,
    seen.DEGRADATION,
    Feature("start_cost", 4e7),  # weighted bit/s
    Feature("distance", 100.0),  # m
    Feature("speed"),  # v / (v + 10 m/s)
    Feature("approach"),  # 1 heading straight for the site, 0 straight away, 1/2 standing
    HOSTED,
)
_SPEED, _APPROACH, _HOSTED, _WIDTH = range(6, 10)
_HALF_SPEED = 10.0  # m/s


def observe_slots(
    shown: Features, fields: Fields, program: Program, shape: tuple[int, ...]
) -> np.ndarray:
    """From fields that broadcast to (steps, envs, M, K), features (steps, envs, K, M, features).

    `shown` is `FEATURES`, perhaps at other references. `hosted`, the last, is left at NaN.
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


@inner_kernel
def fill_hosted(hosted: np.ndarray, column: int, width: int, observations: np.ndarray) -> None:
    """Write hosted (envs, M, K) to one of `width` features of flat observations (envs, size)."""
    envs, servers, users = hosted.shape
    for env in range(envs):
        for user in range(users):
            for server in range(servers):
                pair = user * servers + server
                observations[env, np.uint64(pair * width + column)] = hosted[env, server, user]
