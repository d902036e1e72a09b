"""The network in hindsight: the best plan found for a known episode, and an upper bound on all."""

from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from ...model.checks import check_size
from ...model.frame import Frame
from ...problems.network import network_shape
from ...problems.rate import allocate_rate
from ..rate import optimal_rate
from .episode import Episode, close_the_gap
from .pricing import tighten_upper_bound
from .servers import sets_of

MAX_PLAN_USERS = 1_000
MAX_PLAN_LINKS = 4_000_000  # steps x M x K of one episode
_ROUNDING = 1e-12


class NetworkPlanner:
    """The `Planner` of frames (..., steps, M, K) of the network."""

    def __init__(self, frames: Frame) -> None:
        network_shape(frames, "hosted", "start_cost")
        check_plan_size(*frames.shape[-3:])
        self._frames = frames
        self._best_rates = allocate_rate(frames, optimal_rate(frames)).objective
        self._plans = np.empty((*frames.shape[:-2], frames.num_users), np.int64)
        self._bounds = np.empty(frames.shape[:-3])

    def plan(self, index: tuple[int, ...], run: Callable[[Iterator[float]], None]) -> None:
        episode = Episode(self._frames[index], self._best_rates[index])
        run(chain(tighten_upper_bound(episode), close_the_gap(episode)))
        self._plans[index], self._bounds[index] = episode.plan, episode.bound / len(episode.plan)

    def results(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        objectives = _mean_objective(self._frames, self._plans)
        proved = self._bounds - objectives <= _ROUNDING * self._best_rates.sum(-1).mean(-1)
        return self._plans, objectives, self._bounds, proved

    @staticmethod
    def small_episode() -> Frame:
        rates = np.full((1, 2, 1), 1e7)
        links = {"uplink_rate": rates, "downlink_rate": rates, "service_rate": rates}
        return Frame(**links, output_ratio=1, hosted=0, start_cost=0)


def check_plan_size(steps: int, num_servers: int, num_users: int) -> None:
    """Raise ValueError for an episode that is too large for `plan_in_hindsight`."""
    check_size("plan_in_hindsight", num_users, MAX_PLAN_USERS, "fewer users")
    if steps * num_servers * num_users > MAX_PLAN_LINKS:
        raise ValueError(
            f"plan_in_hindsight handles steps x servers x users up to {MAX_PLAN_LINKS:,}, got "
            f"{steps:,} x {num_servers:,} x {num_users:,}. Use shorter episodes."
        )


def _mean_objective(frames: Frame, plans: np.ndarray) -> np.ndarray:
    """Each plan's mean objective per step, by the env's own allocation, so that a replay agrees."""
    assert frames.hosted is not None and frames.start_cost is not None
    sets = sets_of(plans, frames.shape[-2])
    hosted = np.concatenate([frames.hosted[..., :1, :, :] > 0, sets[..., :-1, :, :]], axis=-3)
    costs = frames.start_cost * (sets & ~hosted).sum(axis=-1)
    return (allocate_rate(frames, sets).objective - costs).sum(axis=-1).mean(axis=-1)
