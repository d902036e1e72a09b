"""A planner for the network that learns nothing. docs/baselines.md describes its method."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...model.checks import check_size, whole_number
from ...model.compiled import kernel, subroutine
from ...model.frame import Frame, arrays_of, server_of
from ...model.sharing import PAPER_SERVER, ServerModel
from ...problems import NETWORK, RATE, EnvConfig
from ...problems.network import network_shape
from ...problems.network.kernels import APPROACH, SPEED, motion_of
from ...scenarios.network.outlook import Outlook, Slot
from ...scenarios.radio import number_between
from .best_slot import NOWHERE, hosts_of, make_best_move, row_of_change
from .servers import Servers, offloading_sums, servers_in, start_costs

MAX_FORECAST_USERS, MAX_FORECAST_LINKS, MAX_FUTURES = 1_000, 10_000, 4_096
_FUTURES_FOR_HORIZON = 64
_TINY = 1e-30
_RANGES = {"horizon": (0, 1e6), "reach": (0, 1e6), "straight": (1e-3, 1e9)} | dict.fromkeys(
    ("growth", "crowding", "salvage"), (0, 1)
)


class Foresight(NamedTuple):
    """How `forecast` looks ahead. All but `futures` were chosen by benchmarks/tune_forecast.py.

    Attributes:
        horizon, growth: the future counts as `horizon * x ** growth` slots, where x is the start
            cost over how much a user's rate changes in one slot.
        crowding: those slots are divided by (K / M) ** crowding, as among more users a better one
            comes along sooner.
        reach: the mean age of the sampled futures, as a share of those slots.
        salvage: what a running VM is worth after them, as a share of the start cost.
        straight: the metres that a user is expected to go on before it turns.
        futures: how many are sampled. The time grows in proportion.
    """

    horizon: float = 2.19
    growth: float = 0.448
    crowding: float = 0.179
    reach: float = 0.644
    salvage: float = 0.226
    straight: float = 252.0
    futures: int = 192


def forecast(
    frame: Frame,
    observation: ArrayLike,
    config: EnvConfig,
    seed: int | np.random.Generator = 0,
    foresight: Foresight | None = None,
) -> np.ndarray:
    """The placement that earns most over sampled futures if it is held, less its start costs.

    It knows the scenario's law, and of the episode only the present slot. The search is local: it
    starts from the running VMs, and moves one or two users at a time.

    Args:
        frame: the env's, of shape (..., M, K). K is at most 1,000, and M times K at most 10,000.
        observation: the env's too, for the users' speeds and headings, which a frame lacks.
        config: `env.unwrapped.config`, for the scenario.
        seed: of the futures. The same number and slot always give the same placement.
        foresight: other settings than the tuned ones.

    Returns:
        The placement, integers from 0 to M of shape (..., K).
    """
    _check_sizes(frame, config)
    foresight, batch = _checked(Foresight() if foresight is None else foresight), frame.shape[:-2]
    seed = int(seed.integers(2**63)) if isinstance(seed, np.random.Generator) else seed
    outlook = Outlook(NETWORK.law(config), foresight.futures, seed, foresight.straight)
    speed, cosine = _motion(frame, observation, config)
    fields = arrays_of(frame) | {"speed": speed, "cosine": cosine}
    costs = start_costs(frame) - foresight.salvage * fields["start_cost"][..., None]
    placements = hosts_of(frame)
    for index in np.ndindex(batch):
        slot = {name: values[index] for name, values in fields.items()}
        slots_ahead = min(_horizon(outlook, slot, foresight), config.episode_length)
        futures = _servers_after(outlook, slot, _ages(foresight, slots_ahead), server_of(frame))
        weights = np.full(foresight.futures, slots_ahead / (foresight.futures - 1))
        weights[0] = 1.0
        _search(futures, weights, costs[index], placements[index])
    return placements + 1


def _check_sizes(frame: Frame, config: EnvConfig) -> None:
    shape = network_shape(frame, "hosted", "start_cost", "distance")
    if not isinstance(config, EnvConfig) or config.problem.frame_shape(config) != shape:
        raise ValueError(f"config must be env.unwrapped.config, of an env with frames of {shape}")
    check_size("forecast", shape[1], MAX_FORECAST_USERS, "hysteresis")
    if config.links > MAX_FORECAST_LINKS:
        raise ValueError(
            f"forecast handles at most {MAX_FORECAST_LINKS:,} servers times users, got "
            f"{config.links:,}. Use hysteresis."
        )


def _checked(foresight: Foresight) -> Foresight:
    if not isinstance(foresight, Foresight):
        raise ValueError(f"foresight must be a Foresight(...), got {foresight!r}")
    for name, (low, high) in _RANGES.items():
        number_between(name, getattr(foresight, name), low, high)
    whole_number("futures", foresight.futures, 2, MAX_FUTURES)
    return foresight


def _motion(frame: Frame, observation: ArrayLike, config: EnvConfig) -> tuple[np.ndarray, ...]:
    columns = [config.problem.column_of(feature) for feature in (SPEED, APPROACH)]
    if None in columns:
        raise ValueError("forecast needs the features speed and approach in the observation")
    seen = np.asarray(observation)
    shape = (*frame.shape[:-2], *config.problem.observation_shape(config))
    if seen.size != np.prod(shape) or not np.isfinite(seen).all():
        raise ValueError(
            f"observation must be the env's own, with finite features of shape {shape}"
        )
    pairs = seen.reshape(shape).swapaxes(-2, -3)
    return motion_of(*(pairs[..., column] for column in columns))


def _horizon(outlook: Outlook, slot: Slot, foresight: Foresight) -> float:
    """A dear start must last long, and what changes slowly is worth a dearer one."""
    ages = np.arange(min(foresight.futures, _FUTURES_FOR_HORIZON)).clip(max=1)
    gain, time, _ = _servers_after(outlook, slot, ages, PAPER_SERVER)  # no slowdown is read
    alone, (servers, users) = gain / (1 + time), slot["distance"].shape
    at_best = alone[:, alone[0].argmax(axis=0), np.arange(users)]
    change = np.abs(at_best[1:] - at_best[0]).mean()
    dearness = slot["start_cost"].mean() / (change + _TINY)
    return foresight.horizon * dearness**foresight.growth / (users / servers) ** foresight.crowding


def _ages(foresight: Foresight, slots_ahead: float) -> np.ndarray:
    """The present, and then evenly spread quantiles of a geometric law: a discount, sampled."""
    quantiles = (np.arange(foresight.futures - 1) + 0.5) / (foresight.futures - 1)
    decay = np.log1p(1 / (foresight.reach * slots_ahead + _TINY))
    return np.r_[0, 1 + np.floor(-np.log(quantiles) / decay)]


def _servers_after(outlook: Outlook, slot: Slot, ages: np.ndarray, server: ServerModel) -> Servers:
    """With the axes (futures, M, ...)."""
    shape = (len(ages), *slot["distance"].shape)
    servers = servers_in(RATE.program(outlook.futures(slot, ages), shape).under(server))
    return Servers(*(each.reshape(*shape[:2], -1) for each in servers))


@kernel
def _search(futures: Servers, weights: np.ndarray, costs: np.ndarray, place: np.ndarray) -> None:
    """Make the best move until none helps. A move outdates only the changes of its servers."""
    servers, users = costs.shape
    present = futures.gain[0], futures.time[0], futures.slow[0], costs
    changes, members = np.empty((users + servers, users + 1)), np.empty(users + 1, np.int64)
    totals, options = np.empty((servers, 4)), np.empty((2, users))
    targets = np.empty(users, np.int64)
    # A VM adds at most what it would earn alone, so most never pay on a distant server.
    alone = -costs
    for future in range(len(weights)):
        alone += weights[future] * futures.gain[future] / (1 + futures.time[future])
    stale = np.ones(servers + 1, np.bool_)  # the last is for NOWHERE
    for _ in range(4 * users):
        for server in range(servers):
            if stale[server]:
                _fill_changes(
                    futures, weights, costs, alone[server], place, server, members, changes
                )
        before = place.copy()
        if not make_best_move(present, changes, place, totals, options, targets):
            return
        stale[:] = False
        for user in range(users):
            if place[user] != before[user]:
                stale[place[user]] = stale[before[user]] = True


@subroutine
def _fill_changes(
    futures: Servers,
    weights: np.ndarray,
    costs: np.ndarray,
    alone: np.ndarray,
    place: np.ndarray,
    server: int,
    members: np.ndarray,
    changes: np.ndarray,
) -> None:
    """What the server gains if any of its users leaves, any other joins, or both."""
    unchanged = 0.0
    for leaving in range(NOWHERE, len(place)):
        if leaving != NOWHERE and place[leaving] != server:
            continue
        staying = 0
        for user in range(len(place)):
            members[staying] = user
            staying += place[user] == server and user != leaving
        row = changes[row_of_change(changes, server, leaving)]
        for joining in range(NOWHERE, len(place)):
            if joining != NOWHERE and (place[joining] == server or alone[joining] <= 0):
                row[joining] = -np.inf
                continue
            members[staying] = joining
            worth = _worth(
                futures, weights, costs, server, members[: staying + (joining != NOWHERE)]
            )
            if leaving == NOWHERE and joining == NOWHERE:
                unchanged = worth
            row[joining] = worth - unchanged


@subroutine
def _worth(
    futures: Servers, weights: np.ndarray, costs: np.ndarray, server: int, members: np.ndarray
) -> float:
    """The server's rate in each future, by the env's own program, less its users' costs."""
    worth, size = 0.0, len(members)
    for future in range(len(weights)):
        slow = futures.slow[future, server, size]
        gain, time = futures.gain[future, server], futures.time[future, server]
        total_gain, total_time = offloading_sums(gain, time, members, size, slow)
        worth += weights[future] * total_gain / (slow + total_time)
    for user in members:
        worth -= costs[server, user]
    return worth
