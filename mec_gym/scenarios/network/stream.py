"""Draw a network's frames in blocks: its links, with shadowing that follows movement, and jobs."""

import math
from typing import Any

import numpy as np

from ...model.compiled import inner_kernel
from ..distributions import Distribution
from ..noise import JOB_CHANGE, SERVER_SPEED, SHADOWING, SPEED, START_COST, Noise
from ..radio import Radio
from ..scenario import SCENARIO_FIELDS
from .layout import area_of, lay_out
from .movement import AlongRoutes, RandomWaypoints
from .scenario import JOB_FIELDS, NetworkScenario

_SHARED = {"degradation": SCENARIO_FIELDS.index("degradation"), "start_cost": START_COST}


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
        scenario, shape = self._scenario, (noise.steps, *self._shadow.shape)
        distance, shadow_db = np.empty(shape), np.empty(shape)
        _measure(self._sites, position, distance)

        moved = np.diff(position, axis=0, prepend=self._last_position)
        self._last_position = position[-1:].copy()
        moved *= moved
        kept = np.exp(np.sqrt(moved[..., 0] + moved[..., 1]) / -scenario.shadowing_distance)
        fresh = self._noise.at(noise.first_step, noise.steps).normal(SHADOWING).reshape(shape)
        _shade(scenario.shadowing_db, kept, fresh, self._shadow, shadow_db)

        return link_rates(scenario.radio, distance, shadow_db) | {"distance": distance}


def link_rates(radio: Radio, distance: np.ndarray, shadow_db: np.ndarray) -> dict[str, np.ndarray]:
    """`uplink_rate` and `downlink_rate` at `distance` in metres. It overwrites `shadow_db`."""
    shadow_db += radio.path_loss_db(np.maximum(distance, radio.nearest))
    snr = radio.snr(radio.uplink_power_dbm, shadow_db).astype(np.float32)
    downlink_gain = np.float32(10 ** ((radio.downlink_power_dbm - radio.uplink_power_dbm) / 10))
    return {
        "uplink_rate": radio.shannon_rate(1 + snr),
        "downlink_rate": radio.shannon_rate(1 + downlink_gain * snr),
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


class NetworkStream:
    """The frames of a `NetworkScenario`. They depend on the noise alone, not on block or batch.

    Args:
        scenario: a scenario that sets num_servers, degradation and start_cost.

    Attributes:
        sites: where the servers stand, (M, 2) in metres. Read-only.
        area: the lower and upper corner (2, 2) of the ground that a map should show, in metres.

    Raises:
        ValueError: for too few sites, or tracks that are far from every site.
    """

    def __init__(self, scenario: NetworkScenario) -> None:
        if scenario.num_servers is None or None in (scenario.degradation, scenario.start_cost):
            raise ValueError("A stream needs the scenario's num_servers, degradation, start_cost")
        self._scenario = scenario
        self.sites, self._routes = lay_out(scenario, scenario.num_servers)
        self.sites.flags.writeable = False
        self.area = area_of(scenario, self.sites, self._routes)

    def start(self, noise: Noise) -> None:
        """Begin an episode in each env. `noise` has streams of shape (envs, K)."""
        scenario, once = self._scenario, noise.once()
        self._movement: RandomWaypoints | AlongRoutes
        if self._routes is None:
            speeds = values_of(scenario.speed, once, SPEED)[0]
            self._movement = RandomWaypoints(self.sites, scenario.waypoint_radius, speeds, once)
        else:
            self._movement = AlongRoutes(self._routes, once)
        self._links = Links(scenario, self.sites, once)
        servers = once.per_frame().per_site(len(self.sites))
        self._server_speed = values_of(scenario.server_speed, servers, SERVER_SPEED)[..., None]
        self._jobs = {
            name: values_of(getattr(scenario, name), once, SCENARIO_FIELDS.index(name))[0]
            for name in JOB_FIELDS
        }

    def draw(self, noise: Noise) -> dict[str, np.ndarray]:
        """The next `noise.steps` slots, as new float64 arrays. Blocks must follow one another.

        Returns:
            `uplink_rate`, `downlink_rate`, `output_ratio`, `service_rate`, `weight` and `distance`
            (m), which broadcast to (steps, envs, M, K). `degradation`, `deadline` and
            `start_cost`, which broadcast to (steps, envs, M). `position` (m) and `velocity` (the
            metres moved in the last slot, and 0 in the first), of shape (steps, envs, K, 2).
        """
        motion = self._movement.advance(noise)
        position, velocity = motion.reshape(2, noise.steps, *noise.streams.shape, 2)
        fields = self._links.advance(noise, position)
        replaced = noise.uniform(JOB_CHANGE) < self._scenario.job_change_probability
        for name in JOB_FIELDS:
            fields[name] = self._job_field(name, noise, replaced)[:, :, None]
        fields["service_rate"] = fields["service_rate"] * self._server_speed
        for name, channel in _SHARED.items():
            value = getattr(self._scenario, name)
            when = noise if redraw_of(value) == "frame" else noise.once()
            fields[name] = values_of(value, when.per_frame(), channel)
        return fields | {"deadline": np.ones((1, 1, 1)), "position": position, "velocity": velocity}

    def _job_field(self, name: str, noise: Noise, replaced: np.ndarray) -> np.ndarray:
        value = getattr(self._scenario, name)
        if redraw_of(value) == "episode":
            return self._jobs[name][None].copy()
        drawn = values_of(value, noise, SCENARIO_FIELDS.index(name))
        if redraw_of(value) is None:
            rows = (noise.steps, -1)
            _keep_jobs(replaced.reshape(rows), self._jobs[name].ravel(), drawn.reshape(rows))
        return drawn


def redraw_of(value: Any) -> str | None:
    """When a scenario's value is drawn anew: "frame", "episode", or None for with each job."""
    return value.redraw if isinstance(value, Distribution) else "episode"


def values_of(value: Any, noise: Noise, channel: int) -> np.ndarray:
    """A new array that broadcasts to (steps, envs, streams per env)."""
    if isinstance(value, Distribution):
        return value.draw(noise, channel, {})
    return np.array(value, np.float64, ndmin=3)


@inner_kernel
def _keep_jobs(replaced: np.ndarray, current: np.ndarray, drawn: np.ndarray) -> None:
    """Overwrite each draw with the user's `current` value, unless its job is replaced there."""
    for step in range(len(drawn)):
        for user in range(len(current)):
            value = drawn[step, user] if replaced[step, user] else current[user]
            current[user] = drawn[step, user] = value
