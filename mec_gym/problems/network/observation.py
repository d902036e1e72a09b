"""What an agent sees of the network: some features for each pair of a user and a server."""

import numpy as np

from ...model.compiled import inner_kernel
from ...model.program import AIRTIME, Fields, Program
from .. import features as seen
from ..features import Feature

FEATURES = (
    seen.WEIGHT,
    seen.AIRTIME,
    seen.SERVICE_RATE,
    seen.DEGRADATION,
    Feature("start_cost", 4e7),  # weighted bit/s
    Feature("distance", 100.0),  # m
    Feature("speed"),  # v / (v + 10 m/s)
    Feature("approach"),  # 1 heading straight for the site, 0 straight away, 1/2 standing
    Feature("hosted"),
)
_WIDTH = len(FEATURES)
_HALF_SPEED = 10.0  # m/s


def observe_slots(fields: Fields, program: Program, shape: tuple[int, ...]) -> np.ndarray:
    """From fields that broadcast to (steps, envs, M, K), features (steps, envs, K, M, features).

    `hosted`, the last, is left to fill.
    """
    east, north = np.moveaxis(fields["velocity"], -1, 0).astype(np.float32)[:, :, :, None]
    x, y = np.moveaxis(fields["position"], -1, 0)[:, :, :, None]
    site_x, site_y = fields["sites"].T[:, :, None]
    to_east, to_north = (site_x - x).astype(np.float32), (site_y - y).astype(np.float32)
    speed = np.sqrt(east * east + north * north)
    lengths = speed * np.sqrt(to_east * to_east + to_north * to_north)
    cosine = (east * to_east + north * to_north) / np.maximum(lengths, np.float32(1e-12))
    values = dict(fields) | {
        "airtime": program.terms[AIRTIME].reshape(shape),
        "degradation": fields["degradation"][..., None],
        "start_cost": fields["start_cost"][..., None],
        "speed": speed / (speed + _HALF_SPEED),
        "approach": (0.5 + 0.5 * cosine).clip(0, 1),
    }
    *batch, servers, users = shape
    pairs = np.empty((*batch, users, servers, _WIDTH), np.float32)
    for column, feature in enumerate(FEATURES[:-1]):
        pairs[..., column] = feature.of(values[feature.name]).swapaxes(-1, -2)
    return pairs


@inner_kernel
def fill_hosted(hosted: np.ndarray, observations: np.ndarray) -> None:
    """Write hosted (envs, M, K) to the last feature of flat observations (envs, size)."""
    envs, servers, users = hosted.shape
    for env in range(envs):
        for user in range(users):
            for server in range(servers):
                pair = user * servers + server
                observations[env, (pair + 1) * _WIDTH - 1] = hosted[env, server, user]
