"""Sample possible future slots, given the scenario's distribution and the current slot."""

from collections.abc import Mapping

import numpy as np

from ...model.checks import whole_number
from ..noise import JOB_CHANGE, SERVER_SPEED, SHADOWING, Noise, seed_keys
from ..scenario import SCENARIO_FIELDS
from .scenario import JOB_FIELDS, NetworkScenario
from .stream import link_rates, redraw_of, values_of

# The fields of a frame of shape (M, K). It also has, in that shape, each user's `speed` in m/s and
# the `cosine` of the angle between its heading and the site.
Slot = Mapping[str, np.ndarray]
_TINY = 1e-30


class Outlook:
    """Draws `count` futures for any slot of a scenario, always from the same random numbers.

    Args:
        scenario: a scenario that sets num_servers, num_users and degradation.
        count: the number of futures.
        seed: seeds the futures. An env with the same seed has different random numbers.
        straight: the metres that a user is expected to travel before it turns.
    """

    def __init__(self, scenario: NetworkScenario, count: int, seed: int, straight: float) -> None:
        servers, users = scenario.num_servers, scenario.num_users
        assert servers is not None and users is not None
        self._scenario, self._straight = scenario, straight
        keys = seed_keys([-1 - whole_number("seed", seed, 0, 2**128)])  # no env's seed is negative
        noise = Noise.of_episodes(keys.repeat(count), np.arange(count), users)
        self._fresh = noise.per_site(servers).normal(SHADOWING).reshape(count, servers, users)
        self._fresh[1::2] = -self._fresh[:-1:2]  # antithetic pairs reduce the variance
        self._job_draws = noise.uniform(JOB_CHANGE)[0, :, None]
        self._jobs = {name: self._draw(name, noise)[:, None] for name in JOB_FIELDS}
        self._degradation = self._draw("degradation", noise.per_frame())
        speeds = values_of(scenario.server_speed, noise.per_frame().per_site(servers), SERVER_SPEED)
        self._usual_speed, of_servers = _mean_and_variance(speeds)
        self._usual_job, of_jobs = _mean_and_variance(self._jobs["service_rate"])
        self._share_of_jobs = of_jobs / (of_jobs + of_servers + _TINY)

    def futures(self, slot: Slot, ages: np.ndarray) -> dict[str, np.ndarray]:
        """The rate problem's fields, which broadcast to (n, M, K), for the first n futures.

        `ages` (n,) says how many slots ahead each future is. At 0 it is the current slot.
        """
        scenario, ages, first = self._scenario, ages[:, None, None], slice(len(ages))
        fields = self._links(slot, np.multiply(slot["speed"][0], ages, dtype=np.float32))
        unchanged = self._job_draws[first] < (1 - scenario.job_change_probability) ** ages
        lasts = {None: unchanged, "frame": ages == 0, "episode": np.True_}
        for name in JOB_FIELDS:
            new = self._jobs[name][first]
            if name == "service_rate":
                new = new * self._server_speeds(slot[name])[:, None]
            fields[name] = np.where(lasts[redraw_of(getattr(scenario, name))], slot[name], new)
        redrawn = (ages[:, 0] > 0) & (redraw_of(scenario.degradation) == "frame")
        degradation = np.where(redrawn, self._degradation[first], slot["degradation"])
        return fields | {"degradation": degradation, "deadline": slot["deadline"]}

    def _draw(self, name: str, noise: Noise) -> np.ndarray:
        return values_of(getattr(self._scenario, name), noise, SCENARIO_FIELDS.index(name))[0]

    def _links(self, slot: Slot, moved: np.ndarray) -> dict[str, np.ndarray]:
        """Predict the link rates after each user has travelled `moved` metres.

        Shadowing decorrelates with that distance. Users turn, so their displacement is less.
        """
        scenario, radio = self._scenario, self._scenario.radio
        distance, cosine = (slot[name].astype(np.float32) for name in ("distance", "cosine"))
        loss = np.maximum(  # a rate that is clipped at `least_rate` understates the loss
            radio.loss_db(radio.uplink_power_dbm, slot["uplink_rate"]),
            radio.loss_db(radio.downlink_power_dbm, slot["downlink_rate"]),
            dtype=np.float32,
        )
        shadow = loss - radio.path_loss_db(np.maximum(distance, radio.nearest))
        kept = np.exp(moved / -scenario.shadowing_distance)
        fresh = scenario.shadowing_db * self._fresh[: len(moved)]
        shadow = kept * shadow + np.sqrt(1 - kept * kept) * fresh
        displacement = -self._straight * np.expm1(moved / -self._straight)
        distance = np.sqrt(
            np.abs(distance**2 + displacement * (displacement - 2 * distance * cosine))
        )
        return link_rates(radio, distance, shadow)

    def _server_speeds(self, service_rate: np.ndarray) -> np.ndarray:
        """Estimate the servers' speeds, which a slot shows only multiplied by the jobs' rates.

        That leaves one common factor unknown. The slot's deviation from the usual mean is
        attributed to the servers and to the jobs in proportion to their variances.
        """
        seen = service_rate.mean(axis=1)
        above = (seen.mean() + _TINY) / (self._usual_job * self._usual_speed)
        return seen / (self._usual_job * above**self._share_of_jobs)


def _mean_and_variance(draws: np.ndarray) -> tuple[float, float]:
    """The mean and the relative variance of the draws' averages over the last axis."""
    means = draws.mean(axis=-1) + _TINY
    return means.mean(), (means / means.mean()).var()
