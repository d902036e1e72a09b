"""The links between every site and every user: path loss, and shadowing that follows movement."""

import math

import numpy as np

from ...model.compiled import inner_kernel
from ..noise import SHADOWING, Noise
from .scenario import NetworkScenario


class Links:
    """One episode of the links. Both directions of a link share its shadowing."""

    def __init__(self, scenario: NetworkScenario, sites: np.ndarray, noise: Noise) -> None:
        envs, num_users = noise.streams.shape
        self._scenario, self._sites = scenario, np.array(sites)
        self._noise = noise.per_site(len(sites))
        self._shadow = np.zeros((envs, len(sites), num_users))
        # From infinitely far away, nothing of the shadowing is kept: the first is a fresh draw.
        self._last_position = np.full((1, envs, num_users, 2), np.inf)

    def advance(self, noise: Noise, position: np.ndarray) -> dict[str, np.ndarray]:
        """Rates and distances (steps, envs, M, K) of users at `position` (steps, envs, K, 2)."""
        scenario, radio = self._scenario, self._scenario.radio
        shape = (noise.steps, *self._shadow.shape)
        distance, shadow_db = np.empty(shape), np.empty(shape)
        _measure(self._sites, position, distance)

        moved = np.diff(position, axis=0, prepend=self._last_position)
        self._last_position = position[-1:].copy()
        moved *= moved
        kept = np.exp(np.sqrt(moved[..., 0] + moved[..., 1]) / -scenario.shadowing_distance)
        fresh = self._noise.at(noise.first_step, noise.steps).normal(SHADOWING).reshape(shape)
        _shade(scenario.shadowing_db, kept, fresh, self._shadow, shadow_db)

        shadow_db += radio.path_loss_db(np.maximum(distance, radio.nearest))
        snr = radio.snr(radio.uplink_power_dbm, shadow_db).astype(np.float32)
        downlink_gain = np.float32(10 ** ((radio.downlink_power_dbm - radio.uplink_power_dbm) / 10))
        return {
            "uplink_rate": radio.shannon_rate(1 + snr),
            "downlink_rate": radio.shannon_rate(1 + downlink_gain * snr),
            "distance": distance,
        }


@inner_kernel
def _measure(sites: np.ndarray, position: np.ndarray, distance: np.ndarray) -> None:
    steps, envs, num_sites, num_users = distance.shape
    for step in range(steps):
        for env in range(envs):
            for site in range(num_sites):
                for user in range(num_users):
                    east = position[step, env, user, 0] - sites[site, 0]
                    north = position[step, env, user, 1] - sites[site, 1]
                    distance[step, env, site, user] = math.sqrt(east * east + north * north)


@inner_kernel
def _shade(
    spread: float, kept: np.ndarray, fresh: np.ndarray, shadow: np.ndarray, out: np.ndarray
) -> None:
    """Advance s' = rho s + sqrt(1 - rho^2) spread n (Gudmundson's model), with rho in `kept`."""
    steps, envs, num_sites, num_users = out.shape
    for step in range(steps):
        for env in range(envs):
            for user in range(num_users):
                rho = kept[step, env, user]
                scale = spread * math.sqrt(1 - rho * rho)
                for site in range(num_sites):
                    value = rho * shadow[env, site, user] + scale * fresh[step, env, site, user]
                    shadow[env, site, user] = out[step, env, site, user] = value
